"""An index counts in a list as it is written."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import small
from trial_process import one_trial_process  # noqa: F401

import nenkf_dask
from nenkf_dask import Experiment, InputError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.planning.doubts import doubts_about
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.isolation import temporary_process
from nenkf_dask.store.editions import changed_meanings

FIELDS = {"space": {"shape": [4], "fields": 2}, "noise": {"structure": "diagonal", "sigma": [1.0, 0.5]}}
PRIOR = {"mean": 0.25, "std": 0.1}
START = {"initial": {"mean": [1.0, 0.5], "std": [1.0, 0.5]}, "estimate.method": "posterior", "truth.spinup_time": 0}


def plan_of(experiment, edition=3, inputs=None):
    return Plan(experiment.to_dict(), replace(inputs or Inputs(Path()), edition=edition))


def first_values(plan, name):
    """A setting's numbers at the first point, with the estimated ones at their priors' means."""
    variant = plan.variants[0]
    settings = plan.settings_at(variant, np.array([0]))
    if unknowns := variant.system.unknowns:
        unknowns.put_theta(unknowns.prior.mean, settings)
    return settings[0, variant.settings.slots[name].places].tolist()


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("noise.sigma", {"grid.noise.sigma[1]": [0.25, 2.0]}),
        ("noise.sigma", {"grid.noise.sigma[1]": [0.25, 2.0], "noise.structure": "gaussian", "noise.length": 0.5}),
        ("noise.sigma", {"sample.points": 1, "sample.range.noise.sigma[1]": {"lower": 0.25, "upper": 0.250000001}}),
        ("noise.sigma", {"estimate.prior.noise.sigma[1]": PRIOR}),
        ("initial.mean", START | {"estimate.prior.initial.mean[1]": PRIOR}),
        ("initial.std", START | {"estimate.prior.initial.std[1]": PRIOR}),
    ],
)
def test_an_index_in_a_list_for_each_field_is_a_field_and_was_a_variable(name, settings):
    new = plan_of(small(FIELDS | settings))
    assert first_values(new, name) == pytest.approx([1.0] * 4 + [0.25] * 4)
    old = plan_of(small(FIELDS | settings), edition=2)
    assert first_values(old, name) == pytest.approx([1.0, 0.25, 1.0, 1.0] + [0.5] * 4)
    if name != "initial.std":  # It has no true value.
        assert (new.true_values(), old.true_values()) == ({f"{name}[1]": 0.5}, {f"{name}[1]": 1.0})
    assert changed_meanings(old) == changed_meanings(new) != []


def test_settings_that_are_not_swept_as_numbers_count_the_same_way():
    assert first_values(plan_of(small(FIELDS | {"noise.sigma[1]": 0.25})), "noise.sigma") == [1.0] * 4 + [0.25] * 4
    plan = plan_of(small(FIELDS | {"filter.upper": [50.0, 60.0], "grid.filter.upper[1]": [70.0]}))
    assert plan.variants[0].system.filter.bounds.upper.tolist() == [50.0] * 4 + [70.0] * 4
    assert changed_meanings(plan) == []


def test_a_field_has_a_true_value_only_if_the_truth_is_the_same_all_over_it():
    sweeps = {"grid.noise.sigma[0]": [1.0, 2.0], "grid.noise.sigma[1]": [1.0, 2.0]}
    plan = plan_of(small(FIELDS | sweeps | {"truth.noise.sigma": [1, 2, 3, 4, 5, 5, 5, 5]}))
    assert plan.true_values() == {"noise.sigma[1]": 5.0}


def test_a_prior_on_the_whole_list_has_a_parameter_for_each_field():
    plan = plan_of(small(FIELDS | {"estimate.prior.noise.sigma": {"mean": [2.0, 0.25], "std": 0.1}}))
    assert plan.true_values() == {"noise.sigma[0]": 1.0, "noise.sigma[1]": 0.5}
    assert first_values(plan, "noise.sigma") == pytest.approx([2.0] * 4 + [0.25] * 4)
    assert changed_meanings(plan) != []


@pytest.mark.parametrize(
    "settings",
    [
        {"estimate.prior.noise.sigma": PRIOR, "estimate.localization": 1.0},
        {"estimate.prior.noise.sigma": {"mean": [1.0] * 8, "std": 0.1}},
    ],
)
def test_a_map_keeps_a_parameter_for_each_variable(settings):
    plan = plan_of(small(FIELDS | settings))
    assert list(plan.true_values().values()) == [1.0] * 4 + [0.5] * 4
    assert changed_meanings(plan) == []


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"grid.noise.sigma[2]": [1.0, 2.0]}, "has 2 values"),
        ({"grid.noise.sigma[1][0]": [1.0, 2.0]}, "has 2 values"),
        ({"estimate.prior.noise.sigma[1]": PRIOR, "estimate.localization": 1.0}, "localization has no effect"),
    ],
)
def test_a_field_is_not_taken_for_a_variable(settings, message):
    with pytest.raises(InputError, match=message):
        plan_of(small(FIELDS | settings))


@pytest.fixture(scope="module")
def matrix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    (folder / "a.py").write_text("def step(x, forcing, t, dt, a):\n    return x @ a.T + forcing")
    model = {"name": f"{folder}/a.py:step", "size": 2, "dt": 1.0, "a": [[0.1, 0.2], [0.3, 0.4]]}
    return Experiment(cycles=20, model=model, noise={"sigma": 1.0}, initial={"mean": 0.0, "std": 1.0}, compiled=False)


@pytest.fixture(scope="module")
def loaded(matrix):
    """Inputs that hold the model, so that its file is loaded only once."""
    with temporary_process():
        return plan_of(matrix).inputs


@pytest.mark.parametrize(
    "settings",
    [
        {"model.a[1][0]": 0.25},
        {"grid.model.a[1][0]": [0.25, 0.5], "grid.model.a[1][1]": [0.4]},
        {"grid.model.a[1]": [[0.25, 0.4], [0.5, 0.5]]},
        {"estimate.prior.model.a[1][0]": PRIOR},
    ],
)
def test_a_matrix_has_an_index_for_its_row_and_one_for_its_column(matrix, loaded, settings):
    plan = plan_of(matrix.with_settings(settings), inputs=loaded)
    assert first_values(plan, "model.a") == pytest.approx([0.1, 0.2, 0.25, 0.4])
    assert plan.true_values().get("model.a[1][0]", 0.3) == 0.3
    assert changed_meanings(plan) == []


@pytest.mark.parametrize(("index", "old"), [(1, [0.1, 0.25, 0.3, 0.4]), (3, [0.1, 0.2, 0.3, 0.25])])
def test_one_index_into_a_matrix_counts_row_by_row_with_a_warning(matrix, loaded, index, old):
    for settings in ({f"grid.model.a[{index}]": [0.25]}, {f"estimate.prior.model.a[{index}]": PRIOR}):
        for edition in (2, 3):
            plan = plan_of(matrix.with_settings(settings), edition, loaded)
            assert first_values(plan, "model.a") == pytest.approx(old)
            assert "as in model.a[0][1]" in doubts_about(plan)[0]
            assert changed_meanings(plan) == []


def test_the_estimate_of_a_whole_matrix_can_be_refined(matrix, run, client, tmp_path):
    estimate = run(matrix.with_settings({"estimate.prior.model.a": PRIOR}), tmp_path / "a.zarr")
    search = nenkf_dask.refine(tmp_path / "a.zarr", step={"model.a[2]": 0.5}, client=client, progress=False)
    assert search["model_a_3"].item() == pytest.approx(estimate["estimate"].sel(parameter="model.a[3]").item())
