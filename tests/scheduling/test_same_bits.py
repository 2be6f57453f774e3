"""The same seed gives the same bits, whatever the workers, the packing or the neighbours."""

import numpy as np
import pytest
import xarray as xr
from support import PRIOR, local_client, small

from nenkf_dask.experiment.document.catalogue import FILTERS
from nenkf_dask.scheduling import packing
from nenkf_dask.scheduling.work_unit import WorkUnit

OUTPUT = {"output": {"trajectory": True, "crps": True, "rank_histogram": True}}
NESTED = PRIOR | {"repeats": 3, "cycles": 22, "estimate.filters": 5}
POSTERIOR = PRIOR | {"repeats": 2, "cycles": 12, "estimate.method": "posterior", "estimate.draws": 100}
EVERY_FILTER = {
    "grid.filter.method": [name for name in FILTERS if name != "particle"],
    "filter.rotate": True,
    "filter.inflation": 1.02,
}
FIELDS = {
    "space": {"shape": [4], "fields": ["u", "v"]},
    "noise": {"structure": "diagonal", "sigma": [2.0, 1.0], "correlations": [0.6]},
    "observations.error_std": [1.0, 0.5],
}
EXPERIMENTS = {
    "grid": {"repeats": 3, "grid.noise.sigma": [1.0, 2.0, 3.0, 1e9], "grid.filter.members": [7, 30]} | OUTPUT,
    "nested": NESTED | OUTPUT,
    "likelihood": NESTED | {"estimate.method": "likelihood", "estimate.shared_noise": False, "filter.rotate": True},
    "fields": FIELDS | {"repeats": 2, "cycles": 14, "grid.noise.correlations[0]": [-0.5, 0.6]},
    "log-normal": NESTED | {"estimate.prior.noise.sigma.distribution": "lognormal", "estimate.warmup": 2},
    "grid of nested": NESTED | {"repeats": 1, "grid.estimate.filters": [3, 4], "filter.localization": 2.0},
    "posterior": POSTERIOR | OUTPUT | {"estimate.prior.noise.sigma.distribution": "lognormal"},
    "every filter, posterior": EVERY_FILTER
    | POSTERIOR
    | {"repeats": 1, "cycles": 4, "spinup": 0, "estimate.draws": 20},
    "every filter": EVERY_FILTER | {"repeats": 2, "cycles": 12, "grid.filter.localization": [2.0, 4.0]} | OUTPUT,
    "every filter, nested": EVERY_FILTER | NESTED | {"repeats": 2, "cycles": 12, "estimate.filters": 3},
}


@pytest.fixture(scope="module")
def one_worker():
    with local_client(workers=1, threads=2) as client:
        yield client


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_workers_and_packing(name, run, one_worker):
    experiment = small(EXPERIMENTS[name])
    # A posterior has hundreds of runs, so that larger packs divide it as finely. Each draw alone is a case of its own.
    fewest, *more = (7, 31) if name.endswith("posterior") else (1, 2, 3)
    reference = run(experiment, pack=fewest)
    assert (reference["status"] == 1).sum() >= 2
    for pack in (*more, 100, "auto"):
        xr.testing.assert_identical(run(experiment, pack=pack), reference)
    for pack in (more[-1] if fewest > 1 else 1, "auto"):
        xr.testing.assert_identical(run(experiment, pack=pack, client=one_worker), reference)


def test_a_task_for_each_draw(run):
    experiment = small(EXPERIMENTS["posterior"] | {"repeats": 1, "estimate.draws": 20})
    xr.testing.assert_identical(run(experiment, pack=1), run(experiment))


@pytest.mark.parametrize(
    "name", ["likelihood", "every filter, nested", "grid", "fields", "every filter", "every filter, posterior"]
)
def test_checkpoints_do_not_show(run, monkeypatch, name):
    shorter = {"filter.initial_spread": 1.0, "output.innovations": True}
    if name == "grid":
        shorter |= {"cycles": 14}
    if name.endswith("posterior"):
        shorter |= {"grid.filter.method": ["etkf"], "cycles": 3}
    experiment = small(EXPERIMENTS[name] | OUTPUT | shorter)
    reference = run(experiment)
    monkeypatch.setattr(packing, "SEGMENT_SECONDS", 0.0)  # Each task then ends after its first stretch,
    monkeypatch.setattr(WorkUnit, "note_timing", lambda *_, **__: None)  # which without a timing is one cycle.
    xr.testing.assert_identical(run(experiment), reference)


@pytest.mark.parametrize("extra", [{}, NESTED, POSTERIOR], ids=["grid", "nested", "posterior"])
def test_more_repeats_and_values_leave_the_others_alone(extra, run):
    few = run(small(extra | {"repeats": 2, "grid.filter.inflation": [1.05], "grid.filter.members": [10]}))
    more = run(small(extra | {"repeats": 3, "grid.filter.inflation": [1.0, 1.05], "grid.filter.members": [9, 10]}))
    xr.testing.assert_equal(more.sel(filter_inflation=[1.05], filter_members=[10], repeat=[0, 1]), few)
    assert len(np.unique(more["rmse"])) == more["rmse"].size


def test_seeds_and_repeats_never_share(run):
    scores = run(small({"repeats": 3, "grid.seed": [0, 1, 2]}))["rmse"]
    assert len(np.unique(scores)) == 9
