"""The preset lorenz96-ensemble-size as a whole command, beside an earlier commit. ``make bench-preset`` runs this."""

import argparse
import os
import subprocess
import tempfile
import time
import tomllib
from pathlib import Path
from typing import NamedTuple

import psutil
import xarray as xr
from harness import NENKF, SWEEPS, describe_machine, table

PRESET = SWEEPS / "lorenz96-ensemble-size.toml"
ROOT = SWEEPS.parent.resolve()
TUNING = ("filter_inflation", "filter_localization")


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float  # of the driver and its workers
    best_rmse: xr.DataArray  # (method, members), each at its best tuning


def run(package: Path, *settings: str) -> Run:
    """Run the preset on two workers, with the ``nenkf_dask`` that lies in the folder ``package``."""
    with tempfile.TemporaryDirectory() as folder:
        command = [*NENKF, "run", str(PRESET.resolve()), "--out", "out.zarr", "--workers", "2"]
        command += [f"--set={setting}" for setting in settings]
        environment = os.environ | {"PYTHONPATH": str(package)}
        started = time.perf_counter()
        process = psutil.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
        cpu_seconds: dict[int, float] = {}
        while process.poll() is None:
            cpu_seconds |= _cpu_seconds(process)
            time.sleep(0.2)
        seconds = time.perf_counter() - started
        if process.returncode:
            raise SystemExit(f"{command} ended with exit code {process.returncode}")
        rmse = xr.open_zarr(Path(folder, "out.zarr"))["rmse"].load()
    return Run(seconds, sum(cpu_seconds.values()), rmse.mean("repeat", skipna=False).min(TUNING))


def _cpu_seconds(driver: psutil.Process) -> dict[int, float]:
    """Return what each of a command's processes has used so far, or nothing if one of them has just ended."""
    try:
        return {each.pid: sum(each.cpu_times()[:2]) for each in (driver, *driver.children(recursive=True))}
    except psutil.Error:
        return {}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="70e3a95", help="the commit to compare with")
    parser.add_argument("--fraction", type=float, default=1.0, help="of the preset's cycles and of its spin-up")
    options = parser.parse_args()
    written = tomllib.loads(PRESET.read_text())
    lengths = [f"{key}={round(options.fraction * written[key])}" for key in ("cycles", "spinup")]

    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", options.commit, "nenkf_dask"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        runs = {}
        for name, package in {options.commit: Path(folder), "This checkout": ROOT}.items():
            # A very short run compiles the kernels.
            run(package, "cycles=2", "spinup=0", "repeats=1", "grid.filter.inflation=[1.01]")
            runs[name] = run(package, *lengths)

    then, now = runs.values()
    rows = [(name, each.seconds, each.cpu_seconds) for name, each in runs.items()]
    rows.append(("Ratio", then.seconds / now.seconds, then.cpu_seconds / now.cpu_seconds))
    table(f"{PRESET.stem}, with {' and '.join(lengths)}", ("", "Seconds", "CPU seconds"), rows)
    change = float(abs(now.best_rmse / then.best_rmse - 1).max())
    print(f"\nThe best RMSE of each filter and ensemble size differs by at most {change:.2%}.")


if __name__ == "__main__":
    main()
