"""The adaptive sample: its proposals alone, and whole searches through the store."""

import io
import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import nenkf_here, own_model, small

from nenkf_dask import InputError, RunError, report
from nenkf_dask.experiment.sweep.sample import sobol
from nenkf_dask.scheduling.tracker import ProgressTracker
from nenkf_dask.store.planning import plan_of
from nenkf_dask.store.reading import open_store
from nenkf_dask.strategies.adaptive import propose
from nenkf_dask.views.summary import summarize

RANGES = {"noise.sigma": {"lower": 0.1, "upper": 10.0, "log": True}, "filter.members": {"lower": 8, "upper": 12}}
SEARCH = {
    "repeats": 2,
    "sample": {"design": "adaptive", "points": 22, "batch": 4, "range": RANGES},
    "grid": {"filter.inflation": [1.0, 1.3]},
    "output.rank_histogram": True,
}


def test_proposals_find_a_minimum_beside_a_region_where_runs_are_lost():
    def losses(x):
        return np.where(x[:, 0] > 0.6, np.inf, np.linalg.norm(x - 0.4, axis=1))

    found = []
    for seed in range(3):
        points = sobol(16, 4, seed)
        for _ in range(6):
            points = np.vstack([points, propose(points, losses(points), 8, seed)])
        assert np.isinf(losses(points[16:])).mean() < 0.25  # Even points lose 0.4.
        found.append(losses(points).min() / losses(sobol(64, 4, seed)).min())
    assert np.median(found) < 0.7


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    import nenkf_dask

    path = tmp_path_factory.mktemp("adaptive") / "a.zarr"
    nenkf_dask.run(small(SEARCH), path, client=client, pack="auto", progress=False)
    return path


def test_each_search_is_scored_at_its_best_point_on_repeats_that_had_no_say(store, run):
    results = open_store(store)
    summary = summarize(results)
    assert summary["runs"] == {"pending": 0, "done": 2 * (22 * 2 + 4), "diverged": 0, "failed": 0, "skipped": 0}
    assert "sample" not in summary
    sigma = results["noise_sigma"].isel(repeat=0).values
    assert (sigma[0, :16] == sigma[1, :16]).all()
    assert (sigma[0, 16:] != sigma[1, 16:]).any()

    for inflation, row in zip([1.0, 1.3], summary["adaptive"]["rows"], strict=True):
        point = row["point"] | {"filter.inflation": inflation}
        plain = run(small({"repeats": 6, "grid": {path: [value] for path, value in point.items()}}))
        rmse = plain["rmse"].values.ravel()
        own = results["rmse"].sel(filter_inflation=inflation, repeat=[0, 1]).mean("repeat")
        assert row["flattered"] == own.min() == rmse[:2].mean()
        assert row["score"]["mean"] == pytest.approx(rmse[2:].mean(), rel=1e-12)
    best = min(summary["adaptive"]["rows"], key=lambda row: row["score"]["mean"])
    assert summary["best"]["point"] == best["where"] | best["point"]
    assert summary["scores"]["rmse"] == best["score"]


def test_its_views_make_no_claim_that_needs_an_even_design(store):
    text = nenkf_here("show", store).stdout
    assert "22 adaptive points x 2 repeats, and 4 new repeats at the best" in text
    assert "Which settings matter" not in text
    page = report(store)._html
    assert "The best so far" in page
    assert "Analysis RMSE against noise.sigma" in page
    assert "Which settings matter" not in page
    table = pd.read_csv(io.StringIO(nenkf_here("show", store, "--csv").stdout))
    assert (len(table), table["filter.members"].dtype) == (96, int)
    assert "searched by rmse" in nenkf_here("show", store, "--score", "log_likelihood").stderr
    assert "Leave it out" in nenkf_here("show", store, "--best-over", "filter.inflation").stderr


def test_a_stopped_or_damaged_search_goes_on_to_the_same_points_and_bits(store, run, tmp_path, monkeypatch):
    record = ProgressTracker.record

    def interrupted(tracker, *arguments, **options):
        record(tracker, *arguments, **options)
        if tracker.ended > 70:
            raise RunError("cut")

    with monkeypatch.context() as patch:
        patch.setattr(ProgressTracker, "record", interrupted)
        with pytest.raises(RunError, match="cut"):
            run(small(SEARCH), tmp_path / "cut.zarr", pack=3)
    so_far = nenkf_here("show", tmp_path / "cut.zarr").stdout
    assert "search so far" in so_far
    assert "on new repeats;" not in so_far
    assert "The best so far" in report(tmp_path / "cut.zarr")._html
    xr.testing.assert_equal(run(tmp_path / "cut.zarr", tmp_path / "cut.zarr"), open_store(store))

    shutil.copytree(store, tmp_path / "damaged.zarr")
    for name in ("noise_sigma", "status"):
        next((tmp_path / "damaged.zarr" / name).glob("c.*")).unlink()
    xr.testing.assert_equal(run(small(SEARCH), tmp_path / "damaged.zarr"), open_store(store))


def test_more_points_extend_a_search_as_if_it_had_had_them_all_along(store, run, tmp_path):
    run(small(SEARCH | {"sample.points": 18, "grid": {"filter.inflation": [1.3]}}), tmp_path / "short.zarr")
    xr.testing.assert_equal(run(small(SEARCH), reuse=tmp_path / "short.zarr"), open_store(store))
    narrower = {"sample.range.noise.sigma.upper": 5.0}
    for other in ({"repeats": 3}, {"sample.batch": 2}, narrower, {"score": "rmse_pooled"}):
        with pytest.raises(InputError, match="differs in more than"):
            run(small(SEARCH | other), reuse=store)


def test_a_search_in_which_every_run_diverges_says_so_and_keeps_its_runs(run, tmp_path):
    source = "def step(x, forcing, t, dt, a):\n    return a * x * x + forcing\n"
    sample = {"design": "adaptive", "points": 18, "range": {"model.a": {"lower": 1e200, "upper": 1e201}}}
    run(own_model(tmp_path, source, {"model.a": 0.0, "sample": sample}), tmp_path / "a.zarr")
    summary = json.loads(nenkf_here("show", tmp_path / "a.zarr", "--json").stdout)
    assert (summary["runs"]["diverged"], summary["runs"]["pending"], summary["best"]) == (18, 0, None)
    assert any("has no best point" in warning for warning in summary["warnings"])
    assert summary["adaptive"]["new_repeats"] == 0
    assert "4 new repeats" not in nenkf_here("show", tmp_path / "a.zarr").stdout
    assert "has no best point" in report(tmp_path / "a.zarr")._html


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sample.batch": 23}, "more than the sample's 22 points"),
        ({"sample.points": 16}, "nothing to adapt"),
        ({"sample.design": "sobol"}, "sample.batch has no effect"),
        ({"sample.range.noise.phi": {"lower": 0.0, "upper": 1.0}}, "noise.phi"),
        ({"sample": {"design": "adaptive", "file": "points.csv"}}, "beside sample.file"),
    ],
)
def test_a_search_that_cannot_work_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        plan_of(small(SEARCH | settings))


def test_without_optuna_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "optuna", None)
    with pytest.raises(InputError, match='extra "search"'):
        plan_of(small(SEARCH))
