"""A certificate as the manual makes it."""

import subprocess


def make_certificate(folder):
    """Write cert.pem and key.pem into a new folder, and return the three flags that name them."""
    folder.mkdir()
    command = "openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=nenkf -keyout key.pem -out cert.pem"
    subprocess.run(command.split(), cwd=folder, capture_output=True, check=True)
    return "--tls-ca-file", folder / "cert.pem", "--tls-cert", folder / "cert.pem", "--tls-key", folder / "key.pem"
