"""The answer in words, JSON and CSV."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import PRIOR, nenkf_here, small

from nenkf_dask.views.csv_files import runs_csv
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.figures.selection import charts_of
from nenkf_dask.views.ranking import best_point
from nenkf_dask.views.summary import summarize
from nenkf_dask.views.text import summary_text


def grid(scores, status=None, score="rmse", values=None, reason="The ensemble blew up."):
    """A store that sweeps noise.sigma. ``scores`` and ``status`` are (points, repeats)."""
    scores = np.array(scores, float)
    dimensions = ("noise_sigma", "repeat")
    status = np.ones(scores.shape, int) if status is None else np.array(status)
    arrays = {"status": status, "rmse": scores, "log_likelihood": scores, "reason": np.where(status > 1, reason, "")}
    coordinates = {"noise_sigma": ("noise_sigma", values or np.arange(len(scores)) + 1.0, {"path": "noise.sigma"})}
    return xr.Dataset({name: (dimensions, array) for name, array in arrays.items()}, coordinates, {"score": score})


def test_a_point_is_never_crowned_for_its_surviving_repeats():
    dataset = grid([[3, 3], [0.1, np.nan], [2, 2], [4, 4]], [[1, 1], [1, 2], [1, 1], [1, 1]])
    assert best_point(dataset).point == {"noise.sigma": 3.0}
    assert summarize(dataset)["runs"]["diverged"] == 1
    assert "No best point" in summary_text(summarize(dataset.isel(noise_sigma=[1])))


def test_an_unfinished_grid_is_judged_on_common_repeats_and_ignores_half_written_runs():
    dataset = grid([[3, -9], [2, -99], [4, np.nan], [-99, np.nan]], [[1, 1], [1, 0], [1, 0], [0, 0]])
    assert "Best point so far, by rmse: noise.sigma = 2.0" in summary_text(summarize(dataset))


@pytest.mark.parametrize(("score", "best", "edges"), [("rmse", 2.0, []), ("log_likelihood", 3.0, ["noise.sigma"])])
def test_the_edge_is_by_value_and_the_likelihood_is_maximized(score, best, edges):
    summary = summarize(grid([[1], [5], [2]], score=score, values=[2.0, 3.0, 1.0]))
    assert summary["best"] == {"point": {"noise.sigma": best}, "edges": edges}
    assert ("on the grid's edge in noise.sigma" in summary_text(summary)) == bool(edges)


def test_an_added_score_is_shown_without_its_file_and_never_vanishes_silently():
    dataset = grid([[3, 3], [1, 1], [2, np.nan]], [[1, 1], [1, 1], [1, 2]])
    dataset["mae"] = dataset["rmse"].copy(data=[[6, 6], [2, 4], [5, np.nan]]).assign_attrs(in_summary=1)
    dataset["unmarked"] = dataset["rmse"]
    summary = summarize(dataset)
    assert list(summary["scores"]) == ["rmse", "log_likelihood", "mae"]
    assert summary["scores"]["mae"]["mean"] == 3
    assert "NaN" not in summary_text(summary)  # the only NaN is that of a run that diverged
    assert pd.read_csv(io.StringIO(runs_csv(dataset)))["mae"][:5].tolist() == [6, 6, 2, 4, 5]
    (curve,) = (chart for chart in charts_of(Result("a", dataset)) if chart.title == "mae against noise.sigma")
    assert next(layer for layer in curve.layers if layer.mark == "dots").data["y"].tolist() == [6, 3, 5]

    dataset["mae"][1] = np.nan
    assert "Warning: mae is NaN in 2 of the runs that are done" in summary_text(summarize(dataset))


def test_users_text_stays_text():
    dataset = grid([[1], [1]], [[1], [3]], values=["=cmd()", 'a,"b"\n'], reason="@x \x1b[2J")
    table = pd.read_csv(io.StringIO(runs_csv(dataset)))
    assert (table["noise.sigma"].tolist(), table["reason"][1]) == (["'=cmd()", 'a,"b"\n'], "'@x \x1b[2J")
    assert "\x1b" not in summary_text(summarize(dataset))


def test_show_in_its_three_forms(run, tmp_path):
    dataset = run(small(PRIOR | {"repeats": 3}), tmp_path / "a.zarr")
    estimates = dataset["estimate"].values.ravel()
    summary = json.loads(nenkf_here("show", tmp_path / "a.zarr", "--json").stdout)
    sigma = summary["estimates"][0]["parameters"]["noise.sigma"]
    assert (sigma["mean"], sigma["std"], sigma["true"]) == pytest.approx((estimates.mean(), estimates.std(ddof=1), 2.0))
    table = pd.read_csv(io.StringIO(nenkf_here("show", tmp_path / "a.zarr", "--csv").stdout))
    np.testing.assert_allclose(table["estimate:noise.sigma"], estimates, rtol=1e-14)
    assert f"noise.sigma = {estimates.mean():.1f}"[:-1] in nenkf_here("show", tmp_path / "a.zarr").stdout
    assert nenkf_here("show", tmp_path / "absent").returncode == nenkf_here("show", tmp_path).returncode == 2
