"""Small experiments, and the command line as a process or in this one."""

import asyncio
import contextlib
import gc
import io
import logging
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import dask
import numpy as np
from distributed import Client, LocalCluster

from nenkf_dask import Experiment
from nenkf_dask.clusters.embedded import _LESS_MONITORING

ROOT = Path(__file__).parent.parent
SWEEPS = ROOT / "sweeps"
NENKF = [sys.executable, "-m", "nenkf_dask"]
COLLECT_SELDOM = (50_000, 20, 20)  # With Dask and numba in memory, each garbage collection takes long.
PRIOR = {"estimate.prior.noise.sigma": {"mean": 1.5, "std": 0.5}}


@contextlib.contextmanager
def local_client(workers, threads):
    """A client of worker processes on loopback."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(_LESS_MONITORING),
        LocalCluster(n_workers=workers, threads_per_worker=threads, silence_logs=logging.ERROR, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(gc.set_threshold, *COLLECT_SELDOM)
        yield client


def complete(coroutine):
    """Run a coroutine in a thread of its own, since a browser's driver may have left an event loop in this one."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(asyncio.run, coroutine).result()


def small(settings=None):
    """A short twin experiment with the paper's model, under these dotted paths."""
    base = Experiment(
        seed=7,
        cycles=40,
        spinup=10,
        model={"name": "lorenz96-truncated"},
        noise={"sigma": 2.0},
        truth={"spinup_time": 10.0},
    )
    return base.with_settings(settings or {})


def nenkf(*arguments, **options):
    """Run the command as a process of its own."""
    return subprocess.run([*NENKF, *map(str, arguments)], capture_output=True, text=True, check=False, **options)


def nenkf_here(*arguments):
    """Run a command that starts no cluster in this process, which spares the start-up."""
    from nenkf_dask.cli import main

    out, err, code = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.TextIOWrapper(io.BytesIO(), "utf-8"), 0
    with mock.patch.object(sys, "argv", ["nenkf", *map(str, arguments)]):
        try:
            with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
                main()
        except SystemExit as exit:
            code = exit.code or 0
    out.seek(0), err.seek(0)
    return subprocess.CompletedProcess(arguments, code, out.read(), err.read())


def median_rmse(run, model, options, settings=None):
    """On DAPPER's kind of set-up: everything observed, and a first ensemble near the truth."""
    experiment = Experiment(cycles=1400, spinup=400, repeats=3, model={"name": model}, filter={"initial_spread": 0.03})
    settings = {f"filter.{key}": value for key, value in options.items()} | (settings or {})
    return run(experiment, settings=settings)["rmse"].median().item()


def compiled_step_of(model, x, forcing, values):
    """One step of states (rows, variables) by the model's C function."""
    from nenkf_dask.compiled.layout import aligned_zeros, padded
    from nenkf_dask.compiled.models.convention import C_STEP, NUMBERS, WORK_ARRAYS
    from nenkf_dask.compiled.models.steps import compiled_step

    rows, width = len(x), padded(len(x))
    state, noise = aligned_zeros(model.variables, width), aligned_zeros(model.size, width)
    state[:, :rows], noise[:, :rows] = x.T, forcing.T
    arrays = state, noise, values, aligned_zeros(WORK_ARRAYS, *state.shape)
    pointers = [array.ctypes.data_as(NUMBERS) for array in arrays]
    assert C_STEP(compiled_step(model, rows).compiled.address)(*pointers, rows, 0.0, model.dt, 0) == 0
    return state[:, :rows].T


def own_model(folder, source, settings=None, name="mine"):
    """A short twin experiment whose model is the function ``step`` of this source, with two variables."""
    (folder / f"{name}.py").write_text("import math\nimport numpy as np\n" + textwrap.dedent(source))
    base = Experiment(
        seed=3,
        cycles=30,
        model={"name": f"{folder / name}.py:step", "size": 2, "dt": 1.0},
        noise={"sigma": 0.5},
        initial={"mean": 1.0, "std": 0.5},
        truth={"spinup_time": 2.0},
        filter={"members": 10, "initial_spread": 0.5},
        output={"trajectory": True},
    )
    return base.with_settings(settings or {})


def batch_of(plan, points=None):
    """The filters of some points of a plan's first variant, in this process and before their first cycle."""
    from nenkf_dask.simulation.batch import Batch
    from nenkf_dask.simulation.nature_run import run_nature
    from nenkf_dask.simulation.repeat_data import RepeatData

    variant = plan.variants[0]
    if variant.nature:
        data = RepeatData.twin(variant.system, variant.nature, run_nature(variant.nature, 0), 0)
    else:
        data = RepeatData.measured(variant.system, plan.inputs.measurements)
    points = plan.points_of(variant) if points is None else np.array(points)
    return Batch(variant.system, {0: data}, plan.settings_at(variant, points))


def analysis_means(plan, points=None):
    """Those of the whole run, as (points, cycles, size)."""
    batch = batch_of(plan, points)
    return batch.advance(0, batch.system.cycles).analysis_mean[0]
