"""Tuned comparisons, the points that are as good as the best, and the settings that matter, on made-up scores."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import SWEEPS, nenkf_here, small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import InputError
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.store.reading import open_store
from nenkf_dask.store.results import Results
from nenkf_dask.store.status import Status
from nenkf_dask.store.writer import Writer
from nenkf_dask.views.answer import answer_of
from nenkf_dask.views.best_over import held_out_losses
from nenkf_dask.views.summary import summarize
from nenkf_dask.views.text import summary_text

GRID = {"repeats": 3, "grid.filter.members": [10, 20], "grid.filter.inflation": [1.0, 1.1, 1.2]}
TUNED = ["filter.inflation"]


@pytest.fixture
def scored(tmp_path):
    """The finished results of an experiment, with the rmse that a function gives of its dataset."""

    def scored(settings, rmse):
        with Writer.create(tmp_path / "a.zarr", checked_plan(small(settings))) as writer:
            shape = writer.group["rmse"].shape
            scores = np.broadcast_to(rmse(open_store(writer.path)), shape).ravel()
            status = np.full(len(scores), Status.DONE)
            values = {"rmse": scores, "log_likelihood": 0.0 * status, "status": status}
            writer.put(Results(np.arange(len(scores)), values))
            writer.flush()
        return open_store(writer.path).load()

    return scored


def test_the_best_of_equal_tunings_is_flattered_and_the_held_out_score_is_not():
    losses = np.random.default_rng(0).standard_normal((2000, 30, 4))
    assert losses.mean(axis=2).min(axis=1).mean() < -0.9
    assert np.mean([held_out_losses(each) for each in losses]) == pytest.approx(0, abs=0.05)


def test_each_repeat_is_scored_at_the_choice_of_the_others(scored, tmp_path):
    rmse = [[[5, 5, 5], [1, 4, 4], [9, 3, 3]], [[2, 2, 2], [1, 1, 1], [3, 3, 3]]]
    summary = summarize(scored(GRID, lambda _: rmse), TUNED)
    few, many = summary["best_over"]["rows"]
    assert (few["where"], few["point"]) == ({"filter.members": 10}, {"filter.inflation": 1.1})
    assert (few["score"]["mean"], few["flattered"]) == (pytest.approx((9 + 4 + 4) / 3), 3)
    assert (many["score"]["mean"], summary["warnings"]) == (1, [])
    assert "filter.members = 10: 5.7 ± 1.7   (filter.inflation = 1.1)" in summary_text(summary)
    arguments = ("show", tmp_path / "a.zarr", "--best-over", "filter.inflation")
    assert nenkf_here(*arguments, "--csv").stdout.splitlines()[2] == "20,1.1,1.0,0.0,3,0,1.0"
    assert json.loads(nenkf_here(*arguments, "--json").stdout)["best_over"] == summary["best_over"]


def test_a_held_out_repeat_that_diverged_is_not_hidden(scored):
    results = scored(GRID, lambda _: np.array([3.0, 1.0, 2.0])[:, None])
    results["status"][0, 1, 2] = Status.DIVERGED
    results["status"][1, 0, 1:] = Status.PENDING
    summary = summarize(results, TUNED)
    (row,) = summary["best_over"]["rows"]
    assert (row["point"], row["lost"], row["score"]["mean"]) == ({"filter.inflation": 1.2}, 1, 2)
    assert (
        sum(
            "held-out repeat diverged" in text or "tuning is on the grid's edge" in text for text in summary["warnings"]
        )
        == 2
    )


@pytest.mark.parametrize(
    ("settings", "paths", "message"),
    [
        (GRID, ["filter.inflatio"], "Did you mean 'filter.inflation'"),
        (GRID | {"repeats": 1}, TUNED, "two repeats or more"),
        (GRID | {"grid.seed": [1, 2]}, ["seed"], "has no best value"),
        ({"repeats": 2}, TUNED, r"no \[grid\]"),
        (
            {"sample": {"points": 4, "range": {path: {"lower": 1, "upper": 2} for path in ("noise.sigma", *TUNED)}}},
            TUNED,
            "add noise.sigma",
        ),
    ],
)
def test_what_cannot_be_tuned_is_refused(scored, settings, paths, message):
    with pytest.raises(InputError, match=message):
        summarize(scored(settings, lambda _: 1.0), paths)


@pytest.mark.parametrize("gap", [0.0, 0.05, 0.1, 0.2, 0.4])
def test_with_two_points_being_as_good_is_the_paired_t_test(scored, gap):
    rng = np.random.default_rng(1)
    rmse = 5 + rng.standard_normal(8) + 0.1 * rng.standard_normal((2, 8)) + [[0], [gap]]
    summary = summarize(scored({"repeats": 8, "grid.noise.sigma": [1.0, 2.0]}, lambda _: rmse))
    assert summary["as_good"]["points"] == (stats.ttest_rel(*rmse).pvalue > 0.05)


def test_a_point_that_lost_the_truth_once_is_not_as_good_for_its_large_error(scored):
    rmse = np.array([1.2, 1.001, 1.0, 1.002, 1.2])[:, None] + 0.01 * np.random.default_rng(0).standard_normal((5, 4))
    rmse[4, 0] = 9.0
    summary = summarize(scored({"repeats": 4, "grid.noise.sigma": [1.0, 2.0, 3.0, 4.0, 5.0]}, lambda _: rmse))
    assert "2 other points are as good within the error" in summary_text(summary)
    assert summary["as_good"]["values"] == {"noise.sigma": [2.0, 4.0]}
    assert "For 1 point with a worse score, the repeats are too few or differ too much" in summary_text(summary)


def test_two_repeats_do_not_claim_that_a_point_is_as_good(scored):
    summary = summarize(scored({"repeats": 2, "grid.noise.sigma": [1.0, 2.0]}, lambda _: [[1.0, 1.0], [1.2, 1.4]]))
    assert "the error (1.3 in rmse) is too wide to tell 1 other point from the best" in summary_text(summary)


def test_on_real_data_the_points_as_good_are_the_likelihood_ratio_region(stores):
    results = open_store(stores("nile")).load()
    results["log_likelihood"][:] = [[-1.9], [0.0], [-1.95]]
    assert summarize(results)["as_good"]["values"] == {"noise.sigma": [5.0, 40.0]}


def test_a_sample_says_what_matters_and_when_its_best_points_crowd_at_an_end(scored):
    ranges = {path: {"lower": 1, "upper": 2} for path in ("noise.sigma", "filter.inflation", "model.a0")}

    def rmse(points):
        return (points["noise_sigma"] + (points["filter_inflation"] - 1.5) ** 2).expand_dims(repeat=1, axis=1)

    summary = summarize(scored({"sample": {"points": 128, "range": ranges}}, rmse))
    assert list(summary["sample"]["shares"]) == ["noise.sigma", "filter.inflation", "model.a0"]
    assert "model.a0: none shown" in summary_text(summary)
    assert summary["warnings"] == [
        "The best points crowd at an end of the range of noise.sigma. Better ones may lie beyond it."
    ]


@pytest.mark.parametrize(("points", "message"), [(16, "It takes 24 points"), (32, "These points cannot tell")])
def test_a_sample_says_when_it_cannot_tell_what_matters(scored, points, message):
    ranges = {path: {"lower": 1, "upper": 2} for path in ("noise.sigma", "filter.inflation")}
    noise = np.random.default_rng(0).random((points, 1))
    summary = summarize(scored({"sample": {"points": points, "range": ranges}}, lambda _: noise))
    assert message in summary_text(summary)
    assert message in answer_of(summary).tables[0].note


def test_an_old_store_says_what_its_indices_counted(scored):
    fields = {"space": {"shape": [4], "fields": 2}, "noise": {"structure": "diagonal", "sigma": [1.0, 0.1]}}
    results = scored(fields | {"grid.noise.sigma[1]": [0.1, 0.2]}, lambda _: 1.0)
    for edition, count in ((2, 1), (3, 0)):
        warnings = summarize(results.assign_attrs(edition=edition))["warnings"]
        assert sum("noise.sigma[1] counted single variables" in warning for warning in warnings) == count


@pytest.mark.parametrize(("largest", "is_sparse"), [(200, False), (20_000, True)])
def test_a_sample_that_misses_a_likelihoods_peak_says_so(run, largest, is_sparse):
    ranges = {path: {"lower": 10, "upper": largest} for path in ("noise.sigma", "filter.observation_std")}
    summary = summarize(run(SWEEPS / "nile.toml", settings={"grid": None, "sample": {"points": 64, "range": ranges}}))
    assert any("too sparse" in warning for warning in summary["warnings"]) == is_sparse


@pytest.mark.parametrize("name", ["estimate", "posterior"])
def test_a_running_job_has_its_estimate_so_far_and_no_warning(stores, name):
    results = open_store(stores(name)).load()
    finished = results["estimate"].mean("repeat").values.reshape(-1)[0]
    results["status"] = xr.zeros_like(results["status"])
    summary = summarize(results, is_running=True)
    assert summary["so_far"]["parameters"]["noise.sigma"]["mean"] == pytest.approx(finished, rel=0.01)
    assert ("Estimate so far" in summary_text(summary), summary["warnings"]) == (True, [])
    assert "not finished" in summarize(results)["warnings"][0]


def test_show_warns_of_an_unfinished_store_only_if_nothing_writes_it(tmp_path):
    with Writer.create(tmp_path / "a.zarr", checked_plan(small())):
        assert "Warning" not in nenkf_here("show", tmp_path / "a.zarr").stdout
    assert "Warning: The store is not finished" in nenkf_here("show", tmp_path / "a.zarr").stdout


@pytest.mark.parametrize(
    ("path", "values", "can_be_widened"),
    [
        ("filter.static_weight", [0.0, 0.5], False),
        ("filter.static_weight", [1.0, 0.5], False),
        ("filter.static_weight", [0.9, 0.0], True),
        ("filter.static_scale", [1.0, 0.5], True),
        ("filter.localization", [np.inf, 2.0], False),
        ("noise.sigma", [0.0, 1.0], False),
    ],
)
def test_no_wider_grid_is_advised_beyond_a_settings_own_limit(scored, path, values, can_be_widened):
    settings = {"repeats": 2, "filter.method": "hybrid", f"grid.{path}": values}
    dataset = scored(settings, lambda dataset: np.array([[1.0], [2.0]]))
    summary = summarize(dataset)
    assert summary["best"] == {"point": {path: values[0]}, "edges": [path]}
    assert ("Widen the grid" in summary_text(summary)) == can_be_widened
    assert ("A wider grid" in summary_text(summarize(dataset, [path]))) == can_be_widened
