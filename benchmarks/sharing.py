"""How two very different jobs share a service of two workers."""

import subprocess
import tempfile
import time

from harness import NENKF, SWEEPS, main, table

from nenkf_dask import Experiment
from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.service.requests import ServiceClient, service_client

_SETTLING_SECONDS = 6
_SECONDS_ALONE = 16
_SECONDS_TOGETHER = 70
JOBS = {
    "A nested estimate, with a task per inner filter": ("case1-estimate", {"cycles": 50_000}, 1),
    "A long grid, packed": ("case1-grid", {"repeats": 2000}, "auto"),
}


def _paces(service: ServiceClient, names: list[str]) -> dict[str, float]:
    """The fraction of each job that is done in a second, while these run together."""
    for name in names:
        preset, settings, pack = JOBS[name]
        service.submit(name, checked_plan(Experiment.load(SWEEPS / f"{preset}.toml", settings)), pack, 1.0)
    time.sleep(_SETTLING_SECONDS)
    # Progress comes in steps of some seconds, so the pace is taken from the first step to the last.
    steps: dict[str, dict[float, float]] = {name: {} for name in names}
    end = time.monotonic() + (_SECONDS_ALONE if len(names) == 1 else _SECONDS_TOGETHER)
    while time.monotonic() < end:
        for job in service.request("jobs"):
            if job["name"] in steps:
                steps[job["name"]].setdefault(job["fraction"], time.monotonic())
        time.sleep(0.25)
    paces = {}
    for name in names:
        service.request("cancel", name)
        _, (first, started), *_, (last, ended) = steps[name].items()
        paces[name] = (last - first) / (ended - started)
    return paces


def sharing() -> None:
    """Each job alone, both together, and each alone again."""
    with tempfile.TemporaryDirectory() as folder:
        command = [*NENKF, "serve", "--results", folder, "--workers", "2", "--port", "0", "--dashboard-port", "0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
            try:
                with service_client(ClusterOptions(scheduler=process.stdout.readline().strip())) as service:
                    before = {name: _paces(service, [name])[name] for name in JOBS}
                    together = _paces(service, list(JOBS))
                    after = {name: _paces(service, [name])[name] for name in JOBS}
            finally:
                process.terminate()
    rows = [(name, together[name] / before[name], together[name] / after[name]) for name in JOBS]
    table("The pace beside the other job, over that alone", ("", "Alone before", "Alone after"), rows)


if __name__ == "__main__":
    main([sharing])
