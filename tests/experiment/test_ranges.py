"""A range keeps its points, whatever the type of the value that is written."""

import pandas as pd
import pytest
from support import small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask import Experiment, InputError
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.planning.doubts import doubts_about
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.isolation import temporary_process
from nenkf_dask.store.editions import changed_meanings

MODEL = """
def step(x, forcing, t, dt, gain, w, substeps):
    for _ in range(substeps):
        x = 0.9 * gain * w[0] * x
    return x + forcing
"""
TENTHS = {"start": 0, "stop": 1, "count": 11}


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    file = tmp_path_factory.mktemp("model") / "a.py"
    file.write_text(MODEL)
    model = {"name": f"{file}:step", "size": 1, "dt": 1.0, "gain": 1, "w": [1, 1], "substeps": 2}
    return Experiment(cycles=20, compiled=False, model=model, initial={"mean": 0.0, "std": 1.0})


@pytest.fixture(scope="module")
def plan_of(base):
    """The plan of the experiment under some settings. The model's file is loaded only once."""
    with temporary_process():
        loaded = Plan(base.to_dict(), Inputs(base._folder)).inputs

    def plan_of(settings, edition=3):
        inputs = Inputs(base._folder, loaded.code, loaded.keywords, edition=edition)
        return Plan(base.with_settings(settings).to_dict(), inputs)

    return plan_of


def received(plan, name):
    """What the model's function gets for a parameter, at each point."""
    found = {}
    for variant in plan.variants:
        function = variant.system.model.function
        points = plan.points_of(variant)
        for point, settings in zip(points, plan.settings_at(variant, points), strict=True):
            found[point] = function.keywords(settings[function.places])[name]
    return [found[point] for point in range(plan.points)]


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        (TENTHS, [n / 10 for n in range(11)]),
        ({"start": 0, "stop": 3, "count": 3}, [0.0, 1.5, 3.0]),
        ({"start": 1, "stop": 2, "count": 3, "log": True}, [1.0, 1.41421, 2.0]),
        ({"start": 1, "stop": 4, "count": 4}, [1, 2, 3, 4]),
        ({"start": 1, "stop": 8, "count": 4, "log": True}, [1, 2, 4, 8]),
        ({"start": 1, "stop": 2_000_001, "count": 3}, [1, 1_000_001, 2_000_001]),
        ({"start": 1, "stop": 20, "count": 3, "log": True, "whole": True}, [1, 4, 20]),
        ({"start": 1, "stop": 2, "count": 2, "whole": False}, [1.0, 2.0]),
        ({"start": 1, "stop": 3, "step": 2}, [1, 3]),
    ],
)
def test_only_a_range_itself_makes_its_values_whole(plan_of, entry, expected):
    assert repr(received(plan_of({"grid.model.gain": entry}), "gain")) == repr(expected)


def test_an_element_of_a_list_of_whole_numbers_keeps_its_fractions(plan_of):
    assert [w[0] for w in received(plan_of({"grid.model.w[0]": TENTHS}), "w")] == [n / 10 for n in range(11)]


def test_a_sample_is_whole_only_where_its_range_says_so(plan_of):
    unit = {"lower": 0, "upper": 1}
    ranges = {"model.gain": unit, "model.w[0]": unit, "model.substeps": {"lower": 1, "upper": 8, "whole": True}}
    plan = plan_of({"sample": {"points": 16, "range": ranges}})
    assert len(set(received(plan, "gain"))) == len({w[0] for w in received(plan, "w")}) == 16
    assert repr(sorted(set(received(plan, "substeps")))) == repr(list(range(1, 9)))
    assert [doubt.split()[0] for doubt in doubts_about(plan)] == ["model.gain", "model.w[0]"]


def test_a_file_of_points_keeps_its_numbers(plan_of):
    plan = plan_of({"sample.file": pd.DataFrame({"model.gain": [1, 0.5], "model.substeps": [3.0, 1.0]})})
    assert repr((received(plan, "gain"), received(plan, "substeps"))) == "([1.0, 0.5], [3, 1])"


def test_a_count_that_gets_fractions_is_refused_with_the_fix(base):
    experiment = base.with_settings({"sample.points": 8, "sample.range.model.substeps": {"lower": 1, "upper": 8}})
    with pytest.raises(InputError, match=r"(?s)fails at its first step.*Add whole = true"):
        checked_plan(experiment)


@pytest.mark.parametrize(
    ("entry", "message"),
    [({"start": 0.5, "stop": 4, "count": 3}, "as whole numbers"), ({"start": 1, "stop": 4, "step": 1}, "with count")],
)
def test_whole_is_refused_where_it_cannot_hold(plan_of, entry, message):
    with pytest.raises(InputError, match=message):
        plan_of({"grid.model.gain": entry | {"whole": True}})


def test_a_count_says_that_rounding_has_dropped_values():
    plan = checked_plan(small({"grid.filter.members": {"start": 2, "stop": 4, "count": 9}}))
    assert doubts_about(plan) == ["grid.filter.members has 3 values and not 9, since they are whole numbers."]


@pytest.mark.parametrize(
    ("settings", "old_values", "has_changed"),
    [
        ({"grid.model.gain": TENTHS}, {0, 1}, True),
        ({"sample.points": 8, "sample.range.model.gain": {"lower": 0, "upper": 1}}, {0, 1}, True),
        ({"grid.model.gain": {"start": 1, "stop": 3, "count": 3}}, {1, 2, 3}, False),
        ({"grid.model.gain": {"start": 0.0, "stop": 1, "count": 3}}, {0, 0.5, 1}, False),
    ],
)
def test_edition_2_still_rounds(plan_of, settings, old_values, has_changed):
    assert set(received(plan_of(settings, edition=2), "gain")) == old_values
    assert [bool(changed_meanings(plan_of(settings, edition))) for edition in (2, 3)] == [has_changed] * 2
