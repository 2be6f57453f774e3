"""TLS for a cluster: from the user's certificate files, or from a certificate that is made for one run."""

import os
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distributed import Security

from nenkf_dask import janitor
from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.errors import InputError

INSTALL_ADVICE = "Install it with: pip install dask-jobqueue cryptography"


def security_of(options: ClusterOptions) -> Security:
    """Return the TLS that the flags describe. Without the flags, it is whatever Dask's configuration says."""
    if not (options.tls_ca_file and options.tls_cert):
        return Security()
    key = options.tls_key or options.tls_cert
    for flag, file in (("--tls-ca-file", options.tls_ca_file), ("--tls-cert", options.tls_cert), ("--tls-key", key)):
        try:
            file.open("rb").close()
        except OSError as error:
            raise InputError(f"{flag}: {file} cannot be read: {error.strerror}.") from None
    security = _security_from_files(options.tls_ca_file.absolute(), options.tls_cert.absolute(), key.absolute())
    try:
        security.get_connection_args("client")  # This loads the files.
    except ssl.SSLError as error:
        raise InputError(f"The TLS files should be PEM certificates and their key: {error.reason or error}.") from None
    return security


def require_certificate(security: Security, address: str, role: str) -> None:
    """Refuse an address with TLS, if there is no certificate to show there as a "client" or as a "worker"."""
    if address.startswith("tls://") and not security.get_tls_config_for_role(role)["cert"]:
        raise InputError(f"{address} needs a certificate. Give --tls-ca-file, --tls-cert and --tls-key.")


@contextmanager
def temporary_security(shared_folder: str | None) -> Iterator[Security]:
    """Yield TLS with a certificate for this cluster alone.

    Its files are in a temporary folder that no other user may read. The workers' nodes have to see that folder, so it
    lies in ``shared_folder``, or else in the home folder.
    """
    try:
        generated = Security.temporary()
    except ImportError:
        raise InputError(f"TLS needs the package cryptography. {INSTALL_ADVICE}") from None
    parent = Path(os.path.expandvars(shared_folder or "~")).expanduser().absolute()
    try:
        folder = tempfile.mkdtemp(prefix=".nenkf-tls-", dir=parent)
    except OSError as error:
        raise InputError(
            f"The workers' certificate cannot be written in {parent}: {error.strerror}. "
            "Set shared-temp-directory in jobqueue.yaml to a folder that they can read."
        ) from None
    with janitor.afterwards(janitor.remove_folder, folder):
        certificate = Path(folder, "certificate.pem")
        key = Path(folder, "key.pem")
        certificate.write_text(generated.tls_ca_file)
        key.write_text(generated.tls_worker_key)
        yield _security_from_files(authority=certificate, certificate=certificate, key=key)


def _security_from_files(authority: Path, certificate: Path, key: Path) -> Security:
    """Return TLS with the same files for the scheduler, the workers and the clients."""
    files = {}
    for role in ("scheduler", "worker", "client"):
        files[f"tls_{role}_cert"] = str(certificate)
        files[f"tls_{role}_key"] = str(key)
    return Security(require_encryption=True, tls_ca_file=str(authority), **files)
