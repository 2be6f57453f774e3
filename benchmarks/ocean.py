"""Our LETKF and DAPPER's on DAPPER's quasi-geostrophic ocean (Sakov and Oke 2008), with one truth and one record."""

import json
import os
import runpy
import shutil
import statistics
import subprocess
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import xarray as xr
from harness import SWEEPS, table
from threadpoolctl import threadpool_limits

from nenkf_dask import Experiment
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.simulation.analysis import Analyser
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.repeat_data import RepeatData

FOLDER = Path("results", "ocean").absolute()
PEERS = Path(__file__).parent / "peers"
PEERS_PYTHON = SWEEPS.parent / ".venv-peers" / "bin" / "python"
SIDE = 129
MEMBERS = 25
OBSERVATIONS = 300
CYCLES = 300
SPINUP = 50

_SOURCES = ("utils", "parameters", "helmholtz", "calc", "qgflux", "qgstep", "interface")
_WRAPPER = """
subroutine advance(psi, name) bind(c)
  use interface_mod
  real(8) :: psi(129, 129), t
  character :: name(1024)
  t = 0
  call step(t, psi, transfer(name, repeat(" ", 1024)))
end subroutine
"""
_PARAMETERS = """&parameters
dtout=5.0, dt=1.25, RKB=0, RKH=0, RKH2=2e-12, F=1600, R=1e-5, scheme='rk4',
tend=0, verbose=0, rstart=0, restartfname='', outfname=''
/
"""


def _compile() -> None:
    """The Fortran is that of the installed DAPPER."""
    (sources,) = PEERS_PYTHON.parents[1].glob("lib/*/site-packages/dapper/mods/QG/f90")
    FOLDER.mkdir(parents=True, exist_ok=True)
    (FOLDER / "advance.f90").write_text(_WRAPPER)
    (FOLDER / "qg.nml").write_text(_PARAMETERS)
    files = [*(sources / f"{name}.f90" for name in _SOURCES), "advance.f90"]
    subprocess.run(["gfortran", "-O3", "-shared", "-fPIC", *files, "-o", "libqg.so"], cwd=FOLDER, check=True)
    shutil.copy(PEERS / "qg.py", FOLDER)


def _make_twin() -> None:
    """The members and the truth's start are states of one long run. The observations move from cycle to cycle."""
    step = runpy.run_path(str(FOLDER / "qg.py"))["step"]
    rng = np.random.default_rng(2027)
    states = [np.zeros(SIDE**2)]
    for _ in range(700 + 2000):
        states.append(step(states[-1], None, 0.0, 5.0))
    start, *members = (states[i] for i in 700 + 10 * rng.permutation(200)[: MEMBERS + 1])
    truth = [start]
    for _ in range(CYCLES):
        truth.append(step(truth[-1], None, 0.0, 5.0))
    spacing = SIDE**2 // OBSERVATIONS
    sites = SIDE**2 * np.arange(OBSERVATIONS) // OBSERVATIONS + rng.integers(spacing, size=(CYCLES, 1))
    observations = np.take_along_axis(np.array(truth[1:]), sites, axis=1) + 2 * rng.standard_normal(sites.shape)
    np.save(FOLDER / "members.npy", members)
    np.savez(FOLDER / "twin.npz", truth=truth, sites=sites, observations=observations, spinup=SPINUP)

    tracks = np.full((CYCLES, SIDE**2), np.nan)
    np.put_along_axis(tracks, sites, observations, axis=1)
    times = {"time": 5.0 * np.arange(1, CYCLES + 1)}
    xr.DataArray(tracks.reshape(-1, SIDE, SIDE), times, ("time", "y", "x"), "psi").to_zarr(
        FOLDER / "tracks.zarr", mode="w", consolidated=False
    )


def _ours() -> dict[str, float]:
    experiment = Experiment(
        model={"name": f"{FOLDER}/qg.py:step", "size": SIDE**2, "dt": 5.0},
        space={"shape": [SIDE, SIDE]},
        initial={"file": FOLDER / "members.npy", "time": 0.0},
        observations={"file": FOLDER / "tracks.zarr", "error_std": 2.0},
        filter={"members": MEMBERS, "inflation": 1.04, "localization": 18.2, "patch": 2},
        output={"trajectory": True},
    )
    plan = checked_plan(experiment)
    (variant,) = plan.variants
    data = RepeatData.measured(variant.system, plan.inputs.measurements)
    seconds = []
    analyse = Analyser.__call__

    def timed_analysis(*arguments: Any) -> Any:
        started = time.process_time()
        result = analyse(*arguments)
        seconds.append(time.process_time() - started)
        return result

    with mock.patch.object(Analyser, "__call__", timed_analysis), threadpool_limits(1):
        window = Batch(variant.system, {0: data}, variant.settings.values[None]).advance(0, CYCLES)
    errors = window.analysis_mean[0, 0] - np.load(FOLDER / "twin.npz")["truth"][1:]
    return {"rmse": np.sqrt(np.mean(errors**2, axis=1))[SPINUP:].mean(), "seconds": statistics.median(seconds)}


def ocean() -> None:
    """The two run at the same time, on a core each. Our time includes the search for each cycle's neighbours."""
    _compile()
    if not (FOLDER / "tracks.zarr").exists():
        _make_twin()
    command = [PEERS_PYTHON, PEERS / "qg_with_dapper.py", FOLDER]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | {"OMP_NUM_THREADS": "1"}) as dapper:
        ours = _ours()
        theirs = json.loads(dapper.communicate()[0].splitlines()[-1])
    rows = [(name, float(each["rmse"]), 1e3 * each["seconds"]) for name, each in (("ours", ours), ("DAPPER", theirs))]
    table("The quasi-geostrophic model", ("LETKF", "RMSE", "One analysis, in ms"), rows)
