"""An old store keeps its times, its rounded numbers and its compiled code, and says where today's would differ."""

import pandas as pd
import pytest
from support import analysis_means, own_model
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask.store.editions import changed_meanings
from nenkf_dask.store.planning import plan_of

STEP = "def step(x, forcing, t, dt, n=1):\n    "
IRREGULAR = dict.fromkeys(["cycles", "truth", "noise", "filter"]) | {
    "model.dt": 0.1,
    "initial": {"mean": 0.0, "std": 0.0},
    "observations.file": pd.DataFrame({"time": [0, 0.7, 1.9, 4.3, 8.1, 12.6, 20.2, 30], "y": 0.0}),
    "observations.columns": {"y": 0},
    "observations.error_std": 1.0,
}


@pytest.mark.parametrize(
    ("body", "settings", "said", "old", "new"),
    [
        ("return x + np.where(t % 1.0 == 0, 1.0, 0.0)", {}, "tells the two apart", 17, 30),
        ("return 0 * x + n % 10", {"model.n": 2**53 + 1}, "model.n was rounded", 2, 3),
    ],
    ids=["times", "a large whole number"],
)
def test_a_rule_keeps_its_old_result_and_is_named(body, settings, said, old, new, tmp_path):
    experiment = own_model(tmp_path, STEP + body, IRREGULAR | settings)
    for edition, expected in ((2, old), (3, new)):
        plan = plan_of(experiment, edition=edition)
        assert analysis_means(plan)[0, -1, 0] == expected
        (sentence,) = changed_meanings(plan)
        assert said in sentence


@pytest.mark.parametrize("settings", [IRREGULAR, {"model.dt": 0.1, "observations.every": 3}], ids=["record", "twin"])
def test_a_model_that_is_smooth_in_time_means_the_same_in_both(settings, tmp_path):
    assert changed_meanings(plan_of(own_model(tmp_path, STEP + "return x + 2 + np.sin(t)", settings))) == []


def test_compiled_code_that_differs_goes_on_in_an_old_store_with_a_warning(run, tmp_path, monkeypatch):
    source = STEP + "return 0 * x + (len(x) > 5)\nstep.coupled_members = True"
    experiment = own_model(tmp_path, source, IRREGULAR)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="differs from your Python"):
        patch.setattr("nenkf_dask.store.planning.EDITION", 2)
        assert run(experiment, tmp_path / "old.zarr")["analysis_mean"][0, -1, 0] == 0
    with pytest.raises(ValueError, match="meanings of different releases"):
        run(experiment, reuse=tmp_path / "old.zarr")
    assert run(experiment)["analysis_mean"][0, -1, 0] == 1


def test_the_time_that_matters_may_be_a_swept_parameter(tmp_path):
    settings = IRREGULAR | {"model.n": 0.0, "grid.model.n": [0.0, 1.0, 2.0, 3.0, 4.0], "compiled": False}
    assert changed_meanings(plan_of(own_model(tmp_path, STEP + "return x + (t == n)", settings)))
