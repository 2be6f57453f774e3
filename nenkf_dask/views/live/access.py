"""Who may change jobs from the page: a browser that has given the service's token, and so holds a signed cookie."""

import hashlib
import hmac
import secrets
import socket
from typing import Any

from tornado.web import RequestHandler

# A cookie without a path belongs to the address that set it, whatever a proxy has put in front of that.
_COOKIE: dict[str, Any] = {"path": "", "httponly": True, "samesite": "Strict"}


class PageAccess:
    """The token and the key that signs the cookies are new at each start, and are kept only in memory."""

    def __init__(self, port: int) -> None:
        self.token = secrets.token_urlsafe(24)
        # A browser shares a host's cookies among all its ports, so each dashboard names its own differently.
        place = hashlib.sha256(f"{socket.gethostname()}:{port}".encode()).hexdigest()[:12]
        self._cookie_name = f"nenkf-{place}"
        self.tornado_settings: dict[str, Any] = {
            "cookie_secret": secrets.token_bytes(32),
            "xsrf_cookies": True,
            "xsrf_cookie_name": f"nenkf-xsrf-{place}",
            "xsrf_cookie_kwargs": _COOKIE,
        }

    def admit(self, request: RequestHandler, token: str) -> bool:
        """Give the browser its cookie, if the token is right."""
        if not hmac.compare_digest(token.encode(), self.token.encode()):
            return False
        is_encrypted = request.request.protocol == "https"
        request.set_signed_cookie(self._cookie_name, "admitted", secure=is_encrypted, **_COOKIE)
        return True

    def has_admitted(self, request: RequestHandler) -> bool:
        return request.get_signed_cookie(self._cookie_name) is not None
