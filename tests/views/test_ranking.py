"""A best value is named only along paths whose scores can be compared, and differ."""

import json

import numpy as np
import pytest
import xarray as xr
from support import SWEEPS, nenkf_here
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment
from nenkf_dask.experiment.document.paths import dimension
from nenkf_dask.store.status import Status
from nenkf_dask.views.figures.result import Result
from nenkf_dask.views.figures.selection import charts_of
from nenkf_dask.views.live.snapshot import _snapshot
from nenkf_dask.views.summary import summarize
from nenkf_dask.views.text import summary_text

SIGMAS = {"noise.sigma": [1.0, 2.0, 3.0]}


def grid(axes, scores, score="rmse", experiment=None):
    """A store with one repeat. A NaN stands for a run that diverged."""
    scores = np.array(scores, float)[..., None]
    dimensions = (*map(dimension, axes), "repeat")
    status = np.where(np.isnan(scores), Status.DIVERGED, Status.DONE)
    reason = np.where(status == Status.DIVERGED, "Lost.", "")
    arrays = {"status": status, "rmse": scores, "log_likelihood": scores, "reason": reason}
    coordinates = {dimension(path): (dimension(path), values, {"path": path}) for path, values in axes.items()}
    attributes = {"score": score, "experiment": json.dumps(experiment or {})}
    attributes["observations_digest"] = "" if score == "rmse" else "data"
    return xr.Dataset({name: (dimensions, array) for name, array in arrays.items()}, coordinates, attributes)


def charts(dataset):
    return list(charts_of(Result("grid", dataset)))


def stars(chart):
    """The positions (x, y) that a chart marks as best."""
    positions = []
    for layer in chart.layers:
        if layer.mark == "best":
            positions += zip(layer.data["x"], layer.data["y"], strict=True)
    return positions


@pytest.mark.parametrize(
    ("path", "by_rmse", "by_likelihood"),
    [
        ("cycles", False, False),
        ("spinup", False, False),
        ("seed", False, False),
        ("truth.noise.sigma", False, None),
        ("truth.model.forcing", False, None),
        ("truth.spinup_time", False, None),
        ("observations.every", False, None),
        ("model.dt", False, True),
        ("initial.mean[0]", False, True),
        ("observations.error_std", True, True),
        ("observations.variables", True, None),
        ("filter.members", True, True),
        ("model.seed", True, True),
    ],
)
def test_which_paths_are_ranked(path, by_rmse, by_likelihood):
    for score, ranked in {"rmse": by_rmse, "log_likelihood": by_likelihood}.items():
        if ranked is None:  # only a twin experiment has this setting
            continue
        dataset = grid({path: [10, 20, 30]}, [1, 2, 3], score)
        summary = summarize(dataset)
        text = summary_text(summary)
        assert (summary["best"] is not None) == ranked
        assert ("Best point" in text) == ranked
        assert ("Widen the grid" in text) == ranked
        assert (path in summary["unranked"]) != ranked
        assert (f"No best value of {path}: " in text) != ranked
        assert bool(stars(charts(dataset)[0])) == ranked


@pytest.mark.parametrize(("observations", "ranked"), [({}, False), ({"every": 10}, True)])
def test_models_are_ranked_if_their_analyses_are_at_the_same_times(observations, ranked):
    experiment = {"model": {"dt": 0.005}, "observations": observations}
    dataset = grid({"model.name": ["lorenz96", "lorenz96-truncated"]}, [2, 1], experiment=experiment)
    assert (summarize(dataset)["best"] is not None) == ranked


def test_each_length_has_its_own_best_point():
    dataset = grid({"cycles": [20, 100], **SIGMAS}, [[-10, -11, -12], [-55, -50, -52]], "log_likelihood")
    summary = summarize(dataset)
    assert summary["best"] == {"point": {"noise.sigma": 2.0}, "edges": [], "where": {"cycles": 100}}
    assert summary["scores"]["log_likelihood"]["mean"] == -50
    assert summary_text(summary).splitlines()[1:6] == [
        "No best value of cycles: the scores cover different cycles.",
        "Best point of the other settings for each value of cycles, by log_likelihood:",
        "  where cycles = 20: noise.sigma = 1.0   (log_likelihood = -10)",
        "  where cycles = 100: noise.sigma = 2.0   (log_likelihood = -50)",
        "Scores at cycles = 100, noise.sigma = 2.0:",
    ]
    assert summary["warnings"][0].startswith("The best point is on the grid's edge in noise.sigma.")
    heat_map, along_cycles, along_sigma = charts(dataset)
    assert heat_map.layers[0].data["value"].tolist() == [0, -1, -2, -5, 0, -2]
    assert stars(heat_map) == [(20, 1.0), (100, 2.0)]
    assert stars(along_cycles) == []
    assert "No best value of cycles" in along_cycles.caption
    assert stars(along_sigma) == [(2.0, -50)]


def test_on_real_data_a_group_has_a_best_time_step():
    dataset = grid({"cycles": [20, 100], "model.dt": [1.0, 2.0]}, [[-11, -10], [-55, -50]], "log_likelihood")
    assert [group["point"] for group in summarize(dataset)["groups"]] == [{"model.dt": 2.0}] * 2
    assert stars(charts(dataset)[0]) == [(20, 2.0), (100, 2.0)]


def test_a_group_whose_runs_all_diverged_is_passed_over():
    summary = summarize(grid({**SIGMAS, "truth.noise.sigma": [9, 1]}, [[np.nan, 3], [np.nan, 1], [np.nan, 2]]))
    assert summary["best"] == {"point": {"noise.sigma": 2.0}, "edges": [], "where": {"truth.noise.sigma": 1}}
    assert len(summary["groups"]) == 1


def test_many_groups_are_cut_short():
    summary = summarize(grid({"seed": np.arange(60)}, np.arange(60) + 1))
    assert len(summary["groups"]) == 50
    assert "and 10 more" in summary_text(summary)


def test_identical_scores_give_no_best_value_and_leave_the_other_paths_theirs():
    dataset = grid({"model.unused": [1, 2], **SIGMAS}, [[3, 1, 2], [3, 1 - 1e-15, 2]])
    summary = summarize(dataset)
    assert summary["best"] == {"point": {"noise.sigma": 2.0}, "edges": []}
    assert "No best value of model.unused: the scores are identical at all of its values" in summary_text(summary)
    assert summary["warnings"] == []
    assert [stars(chart) != [] for chart in charts(dataset)] == [False, False, True]


def test_values_that_tie_are_named_and_a_small_difference_is_no_tie():
    summary = summarize(grid(SIGMAS, [2, 1, 1]))
    assert summary["best"] is None
    assert summary["unranked"] == {"noise.sigma": "the values 2.0 and 3.0 share the best score"}
    assert summarize(grid(SIGMAS, [2, 1, 1 + 1e-9]))["best"]["point"] == {"noise.sigma": 2.0}


def test_a_sweep_of_the_length_in_the_terminal_in_json_and_on_the_live_page(run, tmp_path):
    experiment = Experiment.load(SWEEPS / "nile.toml", {"grid": {"cycles": [20, 50, 100]}, "noise.sigma": 38.0})
    store = tmp_path / "a.zarr"
    dataset = run(experiment.with_settings({"filter.observation_std": 123.0}), store)
    summary = json.loads(nenkf_here("show", store, "--json").stdout)
    assert summary["best"] is None
    assert summary["scores_at"] == {"cycles": 100}
    assert [group["score"]["mean"] for group in summary["groups"]] == dataset["log_likelihood"].values.ravel().tolist()
    live = _snapshot(store, is_running=False)
    for answer in (nenkf_here("show", store).stdout, str(live["answer"])):
        assert "No best value of cycles" in answer
        assert "Best point" not in answer
        assert "Widen" not in answer
    assert {layer["mark"] for chart in live["charts"] for layer in chart["layers"]} == {"line", "dots"}


def test_a_parameter_that_the_model_never_uses_has_no_best_value(run):
    def step(x, forcing, t, dt, unused):
        return x + forcing

    settings = {"model.name": step, "grid": {"model.unused": [0.1, 0.2], "noise.sigma": [5, 35, 200]}}
    summary = summarize(run(SWEEPS / "nile.toml", settings=settings | {"filter.observation_std": 123.0}))
    assert summary["best"] == {"point": {"noise.sigma": 35}, "edges": []}
    assert "has no effect" in summary["unranked"]["model.unused"]
