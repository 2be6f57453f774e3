"""A filter that goes wrong marks its own run, and nothing else."""

import numpy as np
import pytest
from support import small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment, RunError
from nenkf_dask.views.summary import summarize
from nenkf_dask.views.text import summary_text


def test_a_point_that_blows_up_is_marked_and_the_sweep_goes_on(run):
    dataset = run(small({"repeats": 2, "grid.noise.sigma": [2.0, 1e9, 1.0]}))
    assert dataset["status"].values.tolist() == [[1, 1], [2, 2], [1, 1]]
    assert np.isnan(dataset["rmse"].values).tolist() == [[False, False], [True, True], [False, False]]
    assert "2 of the runs diverged. The ensemble blew up at cycle 1 (time 0.05), in all 8" in summary_text(
        summarize(dataset)
    )


def test_a_nature_run_that_blows_up_is_named(run):
    with pytest.raises(RunError, match="The nature run blew up"):
        run(small({"model.dt": 0.5}))


def decay(x, forcing, t, dt, rate, trouble, above):
    if rate > above and t > 12:
        if trouble == "raise":
            raise ArithmeticError("too fast")
        return x * np.inf if trouble == "overflow" else x + 1e6
    return rate * x + forcing


def estimate(run, trouble, above, **options):
    experiment = Experiment(
        cycles=600,
        model={"name": decay, "size": 2, "dt": 1.0, "rate": 0.5, "trouble": trouble, "above": above},
        truth={"model": {"above": 9.0}},
        noise={"sigma": 2.0},
        initial={"mean": 0.0, "std": 1.0},
        estimate={"warmup": 3, "prior": {"model.rate": {"mean": 0.4, "std": 0.2}}},
    )
    return run(experiment, **options).isel(repeat=0, parameter=0)


@pytest.mark.parametrize("trouble", ["overflow", "raise", "stray"])
def test_a_lost_inner_filter_does_not_poison_the_outer_update(run, trouble):
    result = estimate(run, trouble, 0.62)
    lost = np.nanmax(result["theta"].values, axis=0) > 0.62
    assert 0 < lost.sum() == result["lost_filters"] < 7
    assert np.isnan(result["theta"].values[-1]).tolist() == lost.tolist()
    assert result["status"] == 1
    assert result["estimate"].item() == pytest.approx(0.5, abs=0.1)
    assert 0.01 < result["estimate_std"] < 0.06
    assert result["rmse"] < 1
    assert {"overflow": "blew up", "raise": "too fast", "stray": "lost track"}[trouble] in result["reason"].item()


def test_a_run_that_loses_half_its_filters_has_diverged(run):
    result = estimate(run, "overflow", 0.2)
    assert (result["status"], np.isnan(result["estimate"]), np.isnan(result["theta"][-1]).all()) == (2, True, True)
