"""Copying finished runs from the store of another experiment."""

import pytest
import xarray as xr
from dask.utils import key_split
from distributed import get_task_stream
from support import PRIOR, small

from nenkf_dask import Experiment, InputError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.isolation import temporary_process
from nenkf_dask.store.planning import plan_of
from nenkf_dask.store.reuse import Reuse
from nenkf_dask.store.writer import Writer

GRID = {"repeats": 2, "grid.noise.sigma": {"start": 2.05, "stop": 2.2, "step": 0.05}}


@pytest.mark.parametrize(
    ("base", "wider", "computed"),
    [
        (GRID, {"grid.noise.sigma": [2.3, 2.1, 2.05, 2.4]}, 2),
        (GRID, {"grid.filter.inflation": [1.1, 1.0]}, 4),
        (GRID, {"grid": None, "noise.sigma": 2.0, "grid.noise.sigma": [2.1], "repeats": 1}, 0),
        (GRID, {"repeats": 3}, 4),
        (PRIOR | {"grid.estimate.filters": [3], "output.trajectory": True}, {"grid.estimate.filters": [5, 3]}, 1),
    ],
)
def test_reuse_computes_only_what_is_new(run, client, tmp_path, base, wider, computed):
    run(small(base), tmp_path / "old.zarr")
    experiment = small(base).with_settings(wider)
    pack = 9 if "estimate.prior.noise.sigma" in base else 1  # Either way, each new grid point is one task.
    with get_task_stream(client) as stream:
        reused = run(experiment, tmp_path / "new.zarr", reuse=tmp_path / "old.zarr", pack=pack)
    assert sum(key_split(task["key"]) in ("grid-point", "nested-run") for task in stream.data) == computed
    xr.testing.assert_identical(reused, run(experiment))


def test_reuse_refuses_another_experiment_before_writing(run, tmp_path):
    run(small(GRID), tmp_path / "old.zarr")
    with pytest.raises(InputError, match=r"noise.sigma: 2.0 in the store, 1.0 here"):
        run(small(GRID | {"noise.sigma": 1.0}), tmp_path / "new.zarr", reuse=tmp_path / "old.zarr")
    assert not (tmp_path / "new.zarr").exists()


@pytest.fixture(scope="module")
def plan_with(tmp_path_factory):
    """A function from settings to the plan of a twin whose model and operator have default arguments."""
    folder = tmp_path_factory.mktemp("model")
    (folder / "ar.py").write_text(
        "def step(x, forcing, t, dt, a=0.3):\n    return a * x + forcing\n\n"
        "def observe(x, t, gain=2.0):\n    return gain * x\n"
    )
    base = Experiment(cycles=20, model={"name": "ar.py:step", "size": 1, "dt": 1.0}, initial={"mean": 0.0, "std": 1.0})
    base = base.with_settings({"noise.sigma": 1.0, "observations.operator": "ar.py:observe"})
    inputs = Inputs(folder)
    with temporary_process():
        Plan(base.to_dict(), inputs)
        yield lambda settings: Plan(base.with_settings(settings).to_dict(), inputs)


A = {"grid.model.a": [0.3, 0.9]}
GAIN = {"grid.model.gain": [1.0, 2.0]}
NO_MEAN = {"initial.mean": None}


@pytest.mark.parametrize(
    ("old", "new", "outcome"),
    [
        (A | {"model.a": 0.9}, A, "truth.model.a: 0.9 in the store, 0.3 here"),
        (A, {"model.a": 0.9}, "truth.model.a: 0.3 in the store, 0.9 here"),
        (GAIN | {"model.gain": 1.0}, GAIN, "truth.model.gain: 1.0 in the store, 2.0 here"),
        (
            NO_MEAN | {"grid.initial.mean": [0.0, 1.0]},
            NO_MEAN | {"grid.initial.mean": [0.0, 2.0]},
            "truth.initial.mean",
        ),
        ({"grid.noise.phi": [0.0, 0.5]}, {"noise.phi": 0.5}, "truth.noise.phi: 0.0 in the store, 0.5 here"),
        (A | {"model.a": 0.3}, A, 2),
        ({}, A, 1),
        (A, {"model.a": 0.9, "truth.model.a": 0.3}, 1),
        ({"grid.truth.model.a": [0.1, 0.3, 0.9]}, {}, 1),
    ],
)
def test_reuse_compares_the_truths_and_the_defaults(plan_with, tmp_path, old, new, outcome):
    Writer.create(tmp_path / "old.zarr", plan_with(old)).close()
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            Reuse(tmp_path / "old.zarr", plan_with(new))
    else:
        assert len(Reuse(tmp_path / "old.zarr", plan_with(new))._new_runs) == outcome


def test_a_built_in_models_default_is_the_truths_too(tmp_path):
    swept = {"grid.model.a0": [18.0, 19.0]}
    Writer.create(tmp_path / "old.zarr", plan_of(small(swept | {"model.a0": 18.0}))).close()
    with pytest.raises(InputError, match=r"truth.model.a0: 18.0 in the store, 19.169 here"):
        Reuse(tmp_path / "old.zarr", plan_of(small(swept)))


def test_a_store_continues_with_a_default_written_out_unless_that_changes_the_truth(plan_with, tmp_path):
    Writer.create(tmp_path / "a.zarr", plan_with({})).close()
    Writer.resume(tmp_path / "a.zarr", plan_with({"model.a": 0.3})).close()
    Writer.create(tmp_path / "b.zarr", plan_with({"model.a": 0.9})).close()
    with pytest.raises(InputError, match=r"truth.model.a: not set in the store, 0.3 here"):
        Writer.resume(tmp_path / "b.zarr", plan_with({"model.a": 0.9, "truth.model.a": 0.3}))
