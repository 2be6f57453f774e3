"""Packed filters share the calls of a model in Python, and keep the bits that they have alone."""

import numpy as np
import pytest
from support import PRIOR, small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.filters.status import FAILED, RUNNING
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.nature_run import run_nature
from nenkf_dask.simulation.repeat_data import RepeatData

CYCLES = 5
MODEL = """
import numpy as np
from scipy.fft import irfft, rfft

rows = set()

def step(x, forcing, t, dt, rate=1.0{arguments}):
    rows.add(len(x))
    smooth = irfft(rfft(x) / np.arange(1, 6), 8)
    {body}
"""
PLAIN = "return x + dt * (forcing - rate * smooth + np.sin(t))"


def packed_and_alone(tmp_path, body=PLAIN, settings=None, arguments="", rates=(1, 1, 1, 1)):
    """The packed batch's states, and the sizes of its calls in filters, after comparing it with each filter alone."""
    file = tmp_path / "stacked.py"
    file.write_text(MODEL.format(body=body, arguments=arguments) + f"# {tmp_path.name}\n")
    model = {"name": f"{file}:step", "size": 8, "dt": 0.005, "rate": 1.0}
    common = {"cycles": CYCLES, "spinup": 1, "model": model, "truth.model.name": "lorenz96-truncated"}
    (variant,) = checked_plan(small(common | {"output.trajectory": True} | (settings or {}))).variants
    system, nature = variant.system, variant.nature
    data = {repeat: RepeatData.twin(system, nature, run_nature(nature, repeat), repeat) for repeat in (0, 3)}
    vectors = np.tile(variant.settings.values, (4, 1))
    vectors[:, system.filter.inflation.start] = [1.0, 1.1, 1.2, 1.3]
    vectors[:, system.noise.function.start] = [0.5, 1.0, 2.0, 1000.0]
    vectors[:, system.model.function.start] = rates

    packed = Batch(system, data, vectors)
    rows = system.model.function.load().__globals__["rows"]
    rows.clear()
    windows = [packed.advance(0, 2), packed.advance(2, CYCLES)]
    calls = {count // system.members for count in rows}
    for f in range(4):
        alone = Batch(system, data, vectors[[f]])
        for window, cycles in zip(windows, [(0, 2), (2, CYCLES)], strict=True):
            for name, values in alone.advance(*cycles).arrays().items():
                if alone.states.status.max() == RUNNING:
                    np.testing.assert_array_equal(window.arrays()[name][:, [f]], values, name)
        assert alone.states.reason[:, 0].tolist() == packed.states.reason[:, f].tolist()
        for name, totals in alone.states.totals.items():
            np.testing.assert_array_equal(packed.states.totals[name][:, [f]], totals, name)
    return packed.states, calls


@pytest.mark.parametrize(
    "settings",
    [{}, PRIOR, {"filter.method": "enkf"}, {"filter.localization": 2.0, "filter.update_noise": True}],
    ids=["etkf", "nested", "enkf", "letkf"],
)
def test_one_call_steps_all_the_filters(tmp_path, settings):
    states, calls = packed_and_alone(tmp_path, settings=settings)
    assert (states.status == RUNNING).all()
    assert max(calls) == 4


def test_only_filters_with_the_same_parameters_share_a_call(tmp_path):
    _, calls = packed_and_alone(tmp_path, rates=(1, 2, 1, 1))
    assert max(calls) == 3


def test_a_model_that_chooses_its_steps_from_all_the_rows_keeps_its_bits(tmp_path):
    body = "return x + dt * (forcing - rate * smooth) + 1e-12 * abs(x).max()"
    states, _ = packed_and_alone(tmp_path, body)
    assert (states.status == RUNNING).all()


def test_a_model_with_draws_of_its_own_is_called_for_each_filter(tmp_path):
    _, calls = packed_and_alone(tmp_path, PLAIN + " + rng.normal(size=x.shape)", arguments=", rng=None")
    assert calls == {1}


def test_an_error_fails_only_the_filter_that_raised_it(tmp_path):
    states, calls = packed_and_alone(tmp_path, "assert abs(forcing).max() < 500, 'too strong'; " + PLAIN)
    assert states.status.tolist() == [[RUNNING, RUNNING, RUNNING, FAILED]] * 2
    assert "too strong" in states.reason[0, 3]
    assert 3 in calls
