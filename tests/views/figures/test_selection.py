"""Which charts a store gets, and the numbers in them."""

import json
from dataclasses import asdict

import numpy as np
import pytest
import xarray as xr
from support import small

from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.store.reading import open_store
from nenkf_dask.store.results import Results
from nenkf_dask.store.status import Status
from nenkf_dask.store.writer import Writer
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.figures.selection import charts_of

CURVE = "Analysis RMSE against noise.sigma"
HISTORY = "noise.sigma over time, each repeat"


@pytest.fixture
def result(stores):
    return lambda name: Result(name, open_store(stores(name)).load())


def charts(result, *others):
    """A store's charts by title, with what the other stores add."""
    return {chart.title: chart for chart in charts_of(result, others)}


def labelled(chart):
    """The data of a chart's layers, by their labels in the legend."""
    return {layer.label: layer.data for layer in chart.layers}


def as_json(charts):
    return json.dumps([asdict(chart) for chart in charts], default=lambda array: array.tolist())


def test_a_curve_and_an_estimate_show_each_other(result):
    grid = result("curve")
    estimate = result("estimate")
    means = grid.dataset["rmse"].mean("repeat")
    best = float(means.idxmin())
    curve = labelled(charts(grid, estimate)[CURVE])
    history = labelled(charts(estimate, grid)[HISTORY])
    np.testing.assert_allclose(curve["mean of the repeats"]["y"], means)
    np.testing.assert_array_equal(curve["estimates, estimate"]["x"], estimate.dataset["estimate"][:, 0])
    np.testing.assert_allclose(
        history["ensemble mean of a repeat"]["ys"], estimate.dataset["theta"].mean("member")[..., 0]
    )
    assert curve["best point"]["x"] == history["best of curve"]["y"] == [best]
    assert curve["true value"]["x"] == history["true value"]["y"] == [2.0]


def test_stores_of_different_truths_are_kept_apart(result):
    grid = result("other truth")
    estimate = result("estimate")
    assert "estimates, estimate" not in labelled(charts(grid, estimate)[CURVE])
    assert "best of other truth" not in labelled(charts(estimate, grid)[HISTORY])


def test_three_dimensions_are_sliced_through_the_best_point(result):
    cube = result("cube")
    drawn = charts(cube)
    means = cube.dataset["rmse"].mean("repeat")
    assert len(drawn) == 6
    heat_map = drawn["Analysis RMSE over filter.inflation and noise.sigma"]
    plane = means.isel(filter_rotate=cube.best.index["filter_rotate"]).sortby("filter_inflation")
    np.testing.assert_allclose(heat_map.layers[0].data["value"], plane.values.ravel())
    assert labelled(drawn[CURVE])["best point"]["y"] == pytest.approx([float(means.min())])
    assert drawn["Analysis RMSE against filter.rotate"].x.names == ["false", "true"]


def test_diverged_runs_are_marked_and_counted(result):
    drawn = charts(result("diverging"))
    assert labelled(drawn[CURVE])["diverged or failed runs"]["x"] == [1e5]
    assert list(labelled(drawn["Runs that diverged or failed"])["diverged"]["top"]) == [0, 2]


def test_a_grid_of_estimates_has_a_box_per_point_and_no_padding(result):
    filters = result("filters")
    drawn = charts(filters)
    assert len(labelled(drawn["noise.sigma against estimate.filters"])["estimates"]["top"]) == 2
    members = labelled(drawn["noise.sigma over time, one ensemble"])["members"]["ys"]
    assert len(members) == filters.best.point["estimate.filters"]


def test_observations_are_ranked_by_likelihood_and_outputs_are_shown(result):
    drawn = charts(result("nile"))
    assert labelled(drawn["Log-likelihood against noise.sigma"])["best point"]["x"] == [40.0]
    assert len(labelled(drawn["Analysis of volume"])["observations"]["y"]) == 100
    assert {"CRPS against noise.sigma", "Rank histogram"} < set(drawn)
    assert {"Scores of each repeat", "Error and spread over time"} < set(charts(result("single")))


def test_a_pending_run_shows_its_history_but_no_score(result):
    estimate = result("estimate")
    grid = result("curve")
    estimate.dataset["status"][:] = Status.PENDING
    estimate.dataset["theta"][:, 4:] = np.nan
    grid.dataset["status"][0] = Status.PENDING
    drawn = charts(estimate)
    curve = labelled(charts(grid, estimate)[CURVE])
    assert np.isfinite(labelled(drawn[HISTORY])["ensemble mean of a repeat"]["ys"]).sum() == 2 * 4
    assert "Late estimates of noise.sigma" not in drawn
    assert np.isnan(curve["mean of the repeats"]["y"][0])
    assert "best so far" in curve
    assert "estimates, estimate" not in curve


@pytest.mark.parametrize("status", [Status.PENDING, Status.FAILED])
@pytest.mark.parametrize("name", ["estimate", "cube", "filters", "single", "covariances"])
def test_a_store_with_no_finished_run_can_be_drawn(result, name, status):
    empty = result(name)
    empty.dataset["status"][:] = status
    if "theta" in empty.dataset:
        empty.dataset["theta"][:] = np.nan
    assert set(charts(empty)) == ({"Runs that diverged or failed"} if status == Status.FAILED else set())


def test_offline_fit_estimate_and_search_meet_in_one_profile(result):
    estimate = result("covariances")
    search = result("search")
    profile = np.array([5.0, -0.3, -0.6, 0.1, 0.2])
    search.dataset.attrs["refine"] = "{}"
    search.dataset["status"][0] = Status.SKIPPED
    apart = abs(np.arange(8)[:, None] - np.arange(8))
    variables = {
        "covariance": ("distance", profile),
        "covariance_error": ("distance", np.full(5, 0.1)),
        "covariance_matrix": (("variable", "other_variable"), profile[np.minimum(apart, 8 - apart)]),
    }
    offline = Result("fit", xr.Dataset({"a0": 19.0, "a1": -0.8, **variables}, attrs={"kind": "offline"}))
    together = labelled(charts(offline, estimate, search)["Covariance by distance"])
    assert {"offline fit", "estimates, covariances", "best of search"} < set(together)
    history = labelled(charts(estimate, offline, search)["noise.covariances[0] over time, each repeat"])
    assert (history["offline fit, fit"]["y"], history["best of search"]["y"]) == ([5.0], [4.25])
    slices = charts(search, offline, estimate)
    assert len(slices) == 3
    assert np.isnan(labelled(slices["Analysis RMSE against noise.covariances[0]"])["mean of the repeats"]["y"][0])


def test_a_huge_grid_is_thinned_around_its_best_point(tmp_path):
    grid = {
        "grid.noise.sigma": {"start": 1.0, "stop": 2.995, "step": 0.005},
        "grid.filter.inflation": {"start": 1.0, "stop": 1.249, "step": 0.001},
    }
    with Writer.create(tmp_path / "huge.zarr", checked_plan(small(grid))) as writer:
        writer.group["rmse"][...] = 1 + np.random.default_rng(0).random((400, 250, 1))
        writer.group["rmse"][123, 77] = 0.5
        writer.put(Results(np.arange(100_000), {"status": np.full(100_000, Status.DONE)}))
        writer.flush()
    drawn = list(charts_of(Result("huge", open_store(writer.path))))
    assert drawn[0].layers[0].data["value"].min() == 0.5
    assert len(as_json(drawn)) < 600_000


@pytest.mark.parametrize("repeats", [1, 3])
def test_a_grid_of_one_point_shows_the_scores_of_each_repeat(run, repeats):
    dataset = run(small({"repeats": repeats, "grid": {"noise.sigma": [2.0]}}))
    shown = labelled(charts(Result("one", dataset))["Scores of each repeat"])
    assert shown["analysis RMSE"]["y"].tolist() == dataset["rmse"].sel(noise_sigma=2.0).values.tolist()
