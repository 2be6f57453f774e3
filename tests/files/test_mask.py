"""``space.mask``: a masked cell is never updated, interpolated from or scored."""

import numpy as np
import pytest
from support import analysis_means
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import InputError
from nenkf_dask.experiment.document.catalogue import FILTERS

COAST = {
    "model.size": 3,
    "space": {"shape": [3], "mask": [0, 1, 1]},
    "initial": {"mean": [0.0, 15.0, 15.0], "std": 2.0},
    "observations.error_std": 0.1,
    "observations.locations": [[0.8]],
    "filter.members": 200,
}
BUOY = {"obs.csv": "t,sst|0,15"}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"initial.mean": [9.96921e36, 15, 15]},
        {"initial": {"file": "land.csv", "std": 2.0}, "space.mask": "land.csv"},
        {"filter.lower": "land.csv", "filter.upper": 15.001, "space.mask": "fills.csv"},
    ],
)
def test_land_does_not_pull_the_sea(plan, settings):
    means = analysis_means(plan(BUOY | {"land.csv": "nan,15,15", "fills.csv": "-9999,1,1"}, COAST | settings))
    assert means[0, 0, 1] == pytest.approx(15, abs=0.01)


@pytest.mark.parametrize("method", [name for name in FILTERS if not FILTERS[name].resamples])  # That copies them.
def test_no_filter_changes_a_masked_cell(plan, method):
    files = {"obs.csv": "t,sst|0,15|1,16", "first.csv": "1,13,14|2,15,15|6,17,16"}
    settings = {"initial": {"file": "first.csv"}, "filter": {"members": 3, "method": method}, "noise.sigma": 1.0}
    settings["filter.lower"] = 5.0
    means = analysis_means(plan(files, COAST | settings))[0]
    assert means[:, 0].tolist() == [3, 3]
    assert means[1, 1] != 15


def test_the_scores_are_those_of_the_other_cells(run, experiment):
    twin = {"observations": {}, "cycles": 5, "noise.sigma": 1.0, "filter.initial_spread": 1.0}
    results = run(experiment({}, COAST | twin)).squeeze()
    errors = (results["analysis_mean"] - results["truth"]).values[:, 1:]
    assert results["rmse"].item() == pytest.approx(np.sqrt((errors**2).mean(axis=1)).mean())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"observations.locations": [[0.0]]}, "lies among cells that space.mask"),
        ({"observations.locations": None, "observations.columns": {"sst": 0}}, "observes variable 0"),
        ({"space.mask": [0, 1]}, "each of the 3 cells"),
        ({"space.mask": [0, 0, 0]}, "leaves no cell"),
        ({"space.mask": [[0, 1], [1]], "initial.mean": [9.96921e36, 15, 15]}, "list of numbers"),
        ({"space.mask": ["a", 0, 1]}, "list of numbers"),
        ({"space.mask": None, "initial.mean": [9.96921e36, 15, 15]}, "a 0 in space.mask"),
    ],
)
def test_refusals(plan, settings, message):
    with pytest.raises(InputError, match=message):
        plan(BUOY, COAST | settings)
