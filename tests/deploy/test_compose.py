"""The compose file, with processes on loopback in place of its containers."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from clusters.certificates import make_certificate
from resilience.rig import free_port, until
from support import ROOT, SWEEPS, nenkf_here

from nenkf_dask.store.reading import open_store

FILE = ROOT / "docker-compose.yml"
SERVICES = yaml.safe_load(FILE.read_text())["services"]
TLS_FILE = ROOT / "deploy" / "compose-tls.yml"


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="docker-compose is not installed")
def test_the_files_are_valid_and_tls_adds_to_the_volumes():
    subprocess.run(["docker-compose", "--file", FILE, "config", "--quiet"], check=True)
    merged = yaml.safe_load(subprocess.check_output(["docker-compose", "--file", FILE, "--file", TLS_FILE, "config"]))
    certificates = f"{ROOT / 'tls'}:/tls:ro"
    assert set(merged["services"]["service"]["volumes"]) == {"results:/results:rw", certificates}
    assert merged["services"]["worker"]["volumes"] == [certificates]


def test_ports_are_published_on_loopback_and_the_user_is_not_root():
    hosts = []
    for service in SERVICES.values():
        hosts += [port.split(":")[0] for port in service.get("ports", ())]
    assert hosts == ["127.0.0.1", "127.0.0.1"]
    dockerfile = ROOT / SERVICES["service"]["build"]["dockerfile"]
    assert re.findall(r"(?m)^USER (.*)", dockerfile.read_text()) == ["1000:1000"]


@pytest.mark.parametrize(("protocol", "stop"), [("tcp", signal.SIGTERM), ("tls", signal.SIGHUP)])
def test_the_services_commands_run_a_job_and_pass_the_health_check(start, tmp_path, protocol, stop):
    # What takes the place of the containers' host name, folders and ports.
    local = {"service": "127.0.0.1", "/results": str(tmp_path), "/tls": str(tmp_path / "tls")}
    for port in ("8786", "8787"):
        local[port] = str(free_port())
    common = {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}
    overrides = yaml.safe_load(TLS_FILE.read_text())["services"]
    certificate = make_certificate(tmp_path / "tls") if protocol == "tls" else ()

    def localized(word):
        return re.sub("|".join(local), lambda match: local[match[0]], word)

    def start_in(container, command):
        variables = overrides[container]["environment"] if protocol == "tls" else {}
        env = common | {name: localized(value) for name, value in variables.items()}
        return start(*map(localized, command), env=env)

    service = start_in("service", SERVICES["service"]["command"])
    worker = start_in("worker", SERVICES["worker"]["command"])
    service.says("Serving")
    check = start_in("service", SERVICES["service"]["healthcheck"]["test"][1:])
    assert check.exit_code() == 0, check.output
    worker.says(f"Joined the service at {protocol}://")
    service.says(f"The worker {protocol}://127.0.0.1:.* has joined")

    flags = "--scheduler", f"{protocol}://127.0.0.1:{local['8786']}", *certificate
    short = []
    for setting in ("cycles=20", "spinup=0", "repeats=1", "truth.spinup_time=1.0"):
        short += ["--set", setting]
    assert nenkf_here("submit", SWEEPS / "case1-grid.toml", *short, *flags).returncode == 0
    until(lambda: re.search("finished|failed", nenkf_here("jobs", *flags).stdout))
    assert (open_store(tmp_path / "case1-grid.zarr").status == 1).all()
    if protocol == "tls":
        assert nenkf_here("jobs", "--scheduler", f"tcp://127.0.0.1:{local['8786']}").returncode == 2

    worker.signal_group(stop)
    assert worker.exit_code() == 0, worker.output
    assert "Traceback" not in worker.output


@pytest.mark.parametrize("script", sorted((ROOT / "deploy").glob("*.sbatch")), ids=lambda path: path.name)
def test_the_batch_scripts_parse(script):
    subprocess.run(["bash", "-n", script], check=True)
