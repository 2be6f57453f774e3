"""A user's filter: it travels, is checked, fails and resumes as a user's model does."""

import json
import textwrap

import numpy as np
import pytest
import xarray as xr
from support import PRIOR, nenkf_here, small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment, InputError, RunError
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.scheduling import packing
from nenkf_dask.scheduling.tracker import ProgressTracker

# The ETKF, as if the observation errors were 1 / sqrt(weight) times as large.
WEIGHTED = """
import numpy as np

def analyse(ensemble, predicted, observed, weight=1.0):
    n = len(ensemble)
    Y = predicted - predicted.mean(axis=0)
    values, vectors = np.linalg.eigh((n - 1) * np.eye(n) + weight * Y @ Y.T)
    shift = vectors / values @ vectors.T @ Y @ (observed - predicted.mean(axis=0)) * weight
    transform = vectors * np.sqrt((n - 1) / values) @ vectors.T
    return ensemble.mean(axis=0) + (shift + transform) @ (ensemble - ensemble.mean(axis=0))
"""


@pytest.fixture
def own(tmp_path):
    def own(source, settings=None):
        (tmp_path / "mine.py").write_text(textwrap.dedent(source))
        return small({"filter.method": f"{tmp_path / 'mine.py'}:analyse", **(settings or {})})

    return own


@pytest.mark.parametrize(
    "settings",
    [
        {"filter.inflation": 1.05, "filter.rotate": True, "filter.update_noise": True},
        {"filter.localization": 1.5, "observations.variables": [0, 1, 5], "filter.inflation": 1.02},
        {"observations.variables": [1, 4], "observations.error_covariance": [[1.0, 0.5], [0.5, 2.0]]},
        PRIOR | {"estimate.filters": 4},
    ],
    ids=["inflated and rotated", "localized", "correlated errors", "nested"],
)
def test_an_etkf_of_ones_own_gives_the_built_in_results(run, own, settings):
    xr.testing.assert_allclose(run(own(WEIGHTED, settings)), run(small(settings)), rtol=1e-7)


def test_a_parameter_is_swept(run, own):
    weighted = run(own(WEIGHTED, {"grid.filter.weight": [0.25, 1.0, 4.0]}))
    assumed = run(small({"grid.filter.observation_std": [2.0, 1.0, 0.5]}))
    np.testing.assert_allclose(weighted["rmse"], assumed["rmse"], rtol=1e-7)


def test_a_parameter_is_estimated(run, own):
    prior = {"filter.weight": {"mean": 0.3, "std": 0.15, "distribution": "lognormal"}}
    estimate = {"method": "likelihood", "filters": 4, "prior": prior}
    result = run(own(WEIGHTED, {"estimate": estimate, "cycles": 600, "spinup": 50, "filter.members": 40}))
    assert result["estimate"].item() == pytest.approx(0.9, abs=0.25)  # An exact filter would have 1.


def test_in_a_grid_of_filters_each_gets_its_own_parameters(run):
    def still(ensemble, predicted, observed, share, label):
        assert (type(share), label) == (float, "a")
        return ensemble + share * (observed - predicted.mean(axis=0))

    grid = {"filter.method": ["etkf", still], "filter.share": [0.5, 0.9]}
    rmse = run(small({"grid": grid, "filter.label": "a", "filter.method": still}))["rmse"].squeeze()
    assert rmse["filter_method"].values.tolist() == ["etkf", "<python>:still"]
    assert rmse[0, 0] == rmse[0, 1] == run(small())["rmse"].item()
    assert rmse[1, 0] != rmse[1, 1]


def test_a_filter_can_localize_in_its_own_way(run):
    def nudge(ensemble, predicted, observed, localization):
        weights = localization.weights(localization.observation_locations[0], localization.column_locations)
        return ensemble + weights

    settings = {"filter.localization": 1.0, "observations.variables": [3], "output.trajectory": True}
    first = [
        run(small(settings | {"filter.method": method}))["analysis_mean"].values[0, 0]
        for method in (nudge, lambda ensemble, predicted, observed: ensemble)
    ]
    np.testing.assert_allclose(first[0] - first[1], [0, 0, 5 / 24, 1, 5 / 24, 0, 0, 0], atol=1e-12)


@pytest.mark.parametrize("draw", ["rng.normal", "np.random.normal"])
def test_its_own_draws_repeat_and_differ_between_cycles_and_repeats(run, own, draw):
    arguments = ", rng" if draw == "rng.normal" else ""
    source = f"import numpy as np\ndef analyse(E, Y, y{arguments}):\n    return {draw}(size=E.shape)"
    experiment = own(source, {"repeats": 2, "output.trajectory": True})
    first = run(experiment, pack=1)
    xr.testing.assert_equal(run(experiment), first)
    assert len(np.unique(first["analysis_mean"])) == first["analysis_mean"].size


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        ("def analyse(E, Y, y):\n    return E.T", {"filter.members": 8}, r"line 1: analyse returned .* \(8, 9\)"),
        ("def analyse(E, Y, y):\n    E += 1", {}, "returned nothing"),
        ("def analyse(E, Y, y):\n    return E + absent", {}, r"first analysis. mine.py, line 2 .*NameError"),
        ("def analyse(E, Y, y):\n    return E / 0", {}, "NaN or infinity"),
        ("import os\ndef analyse(E, Y, y):\n    os._exit(0)", {}, "first analysis. Your code ended its process"),
        ("def analyse(E, Y):\n    return E", {}, r"start with the arguments \(ensemble, predicted, observed\)"),
        ("def analyse(E, Y, y, gain):\n    return E", {}, "missing 1 required positional argument: 'gain'"),
        ("def analyse(E, Y, y, inflation=1):\n    return E", {}, "filter.inflation is applied outside"),
        ("def analyze(E, Y, y):\n    return E", {}, "has no function 'analyse'. It has: analyze"),
        (WEIGHTED, {"filter.wieght": 1.0}, "filter.wieght is not a parameter of .* Did you mean 'weight'"),
        (WEIGHTED, {"grid.filter.inflaton": [1.0]}, "Did you mean 'inflation'"),
        (WEIGHTED, {"filter.method": "etfk"}, "there is no filter 'etfk'. Did you mean 'etkf'"),
        (WEIGHTED, {"filter.method": "etkf", "filter.weight": 1.0}, "filter.weight is not a setting"),
    ],
)
def test_a_mistake_is_refused_before_the_run(own, source, settings, message):
    with pytest.raises(InputError, match=message):
        checked_plan(own(source, settings))


def test_a_failure_or_a_blow_up_marks_only_its_point(run, own):
    source = """
    def analyse(ensemble, predicted, observed, gain):
        if gain < 0:
            raise ValueError("negative gain")
        return gain * ensemble
    """
    dataset = run(own(source, {"grid.filter.gain": [-1.0, 1.0, 1e300]}), pack=3)
    assert dataset["status"].values.ravel().tolist() == [3, 1, 2]
    failed, _, diverged = dataset["reason"].values.ravel()
    assert failed.startswith("mine.py, line 4 (raise ValueError(")
    assert diverged.startswith("The ensemble blew up at cycle 0")


def test_the_store_keeps_the_code_notices_a_change_and_continues(run, own, tmp_path, monkeypatch):
    experiment, store = own(WEIGHTED, PRIOR | {"estimate.filters": 3}), tmp_path / "a.zarr"
    record = ProgressTracker.record

    def interrupted(self, results, *arguments, **options):
        record(self, results, *arguments, **options)
        if any(checkpoint["outer_cycle"] == 3 for checkpoint in results.checkpoints.values()):
            raise RunError("interrupted")

    with monkeypatch.context() as patch, pytest.raises(RunError, match="interrupted"):
        patch.setattr(packing, "SEGMENT_SECONDS", 0.0)
        patch.setattr(ProgressTracker, "record", interrupted)
        run(experiment, store)
    assert (store / "work" / "run-0.npz").exists()
    continued = run(experiment, store)
    xr.testing.assert_equal(continued, run(experiment))
    (code,) = json.loads(continued.attrs["models"]).values()
    assert code["sources"] == {"mine": WEIGHTED}
    with pytest.raises(InputError, match=r"filter.method: .analyse with code"):
        run(own(WEIGHTED.replace("weight=1.0", "weight=2.0"), PRIOR | {"estimate.filters": 3}), store)


def test_check_names_the_filter(own, tmp_path):
    import tomli_w

    (tmp_path / "a.toml").write_text(tomli_w.dumps(own(WEIGHTED).to_dict()))
    assert "mine:analyse made a trial analysis" in nenkf_here("check", tmp_path / "a.toml").stdout
    assert Experiment.load(tmp_path / "a.toml").to_dict()["filter"]["method"].endswith("mine.py:analyse")
