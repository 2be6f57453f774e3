"""Check a job's name, which is also the file name of its store."""

from nenkf_dask.errors import InputError

_NAME_BYTES = 200


def require_name(name: str) -> None:
    """Refuse a name that is anything but one plain file name."""
    is_text = isinstance(name, str) and name.isprintable() and name.strip()
    if not is_text or name.startswith(".") or "/" in name or "\\" in name:
        raise InputError(
            f"{name!r} cannot name a job: a name is plain text with no slash and no leading dot. Give another --name."
        )
    if "::" in name:
        raise InputError(f'{name!r} cannot name a job: xarray takes "::" for a chain of URLs. Give another --name.')
    if len(name.encode()) > _NAME_BYTES:
        raise InputError(f"A job's name may have up to {_NAME_BYTES} bytes. Give a shorter --name.")
