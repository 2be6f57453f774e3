"""What check predicts for a slow model. The model moves a clock forward, and takes no real time."""

import os
import time
from types import SimpleNamespace

import pytest
from support import own_model
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask.scheduling import cost, model_timing
from nenkf_dask.store.planning import plan_of
from nenkf_dask.views.check_report import _time_and_describe

MODEL = """
import os

def step(x, forcing, t, dt, seconds):
    os.environ["MODEL_CLOCK"] = str(float(os.environ.get("MODEL_CLOCK", 0)) + seconds * x.size / 2)
    return 0.5 * x + forcing
"""
SETTINGS = {"compiled": False, "cycles": 11, "spinup": 0, "model.seconds": 2.0, "truth.spinup_time": 0.0}


def model_seconds():
    return float(os.environ["MODEL_CLOCK"])


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.setenv("MODEL_CLOCK", "0")
    clock = SimpleNamespace(perf_counter=lambda: model_seconds() + time.perf_counter() * 1e-6)
    monkeypatch.setattr(cost, "time", clock)
    monkeypatch.setattr(model_timing, "time", clock)

    def check(settings, workers=10, per_member=True):
        source = MODEL + f"step.per_member = {per_member}\n"
        plan = plan_of(own_model(tmp_path, source, SETTINGS | settings))
        return _time_and_describe(plan, 1, workers, [])

    return check


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"truth.spinup_time": 900.0}, "a lower truth.spinup_time saves up to 30 min 00 s"),
        ({"filter.initial_spread": None}, "filter.initial_spread saves 2 min 58 s"),
        ({"truth.model.seconds": 60.0}, "a cheaper truth.model saves up to 10 min 00 s"),
    ],
)
def test_only_the_remedy_that_applies_is_named(check, settings, remedy):
    report = check(settings)
    assert "the filters that wait for it 2" in report
    (advice,) = [line for line in report.splitlines() if " saves " in line]
    assert remedy in advice


def test_truths_are_shared_to_advantage_only_where_they_outnumber_the_workers(check):
    settings = {"repeats": 30, "model.seconds": 0.001, "truth.model.seconds": 3.0}
    assert "truth.shared = true saves 1 min 00 s" in check(settings)
    assert "truth.shared" not in check(settings, workers=30)


def test_members_run_side_by_side_only_with_per_member(check):
    assert "about 43 s on 10 such cores" in check({})  # 10 cycles of the truth, and 11 of the filter
    assert "about 1 min 05 s on 8 such cores" in check({}, workers=8)
    together = check({}, per_member=False)
    assert "about 4 min 01 s" in together
    assert "the truth takes" not in together


@pytest.mark.parametrize("per_member", [True, False])
def test_the_timing_takes_a_few_steps(check, per_member):
    settings = {"cycles": 500, "observations.every": 20, "truth.spinup_time": 5000.0, "grid.filter.members": [20, 40]}
    check(settings, per_member=per_member)
    assert model_seconds() <= 6 * 2.0
