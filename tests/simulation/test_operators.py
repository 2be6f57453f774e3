"""A user's operator gives the same in each of the ways that it can run."""

import numpy as np
import pytest
from support import PRIOR, small
from trial_process import one_trial_process  # noqa: F401

from nenkf_dask.compiled.models.operators import compiled_operator
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.filters.status import DIVERGED, FAILED, RUNNING
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.nature_run import run_nature
from nenkf_dask.simulation.repeat_data import RepeatData

CYCLES = 5
FILTERS = 7
OPERATOR = """
import numpy as np

rows = set()

def observe(x, t, a0):
    {first}
    return np.column_stack([{output}, np.where(x[:, 2] > 3, x[:, 2], 3.0) + t, x.mean(axis=1)])
"""
TRACED = "pass"
IN_PYTHON = "rows.add(len(x))"


def set_up(tmp_path, first, output="x[:, 0] * x[:, 1] / a0", settings=None):
    file = tmp_path / "operator_of_test.py"
    file.write_text(OPERATOR.format(first=first, output=output) + f"# {tmp_path.name}\n")
    observations = {"operator": f"{file}:observe", "error_std": 1.0, "variables": [2, 0, 1]}
    own = {"cycles": CYCLES, "spinup": 1, "observations": observations, "output.innovations": True}
    (variant,) = checked_plan(small(own | (settings or {}))).variants
    system, nature = variant.system, variant.nature
    data = {repeat: RepeatData.twin(system, nature, run_nature(nature, repeat), repeat) for repeat in (0, 3)}
    vectors = np.tile(variant.settings.values, (FILTERS, 1))
    vectors[:, system.filter.inflation.start] = np.linspace(1.0, 1.3, FILTERS)
    return system, data, vectors


def results(system, data, vectors, numpy_only=False):
    batch = Batch(system, data, vectors, numpy_only=numpy_only)
    return batch.advance(0, CYCLES).arrays() | batch.states.totals | {"reason": batch.states.reason}


@pytest.mark.parametrize("first", [TRACED, IN_PYTHON])
@pytest.mark.parametrize("settings", [{}, PRIOR])
def test_the_compiled_cycle_gives_what_numpy_does(tmp_path, first, settings):
    system, data, vectors = set_up(tmp_path, first, settings=settings)
    stand_in = compiled_operator(system.network.function, 8, system.network.sites)
    assert (stand_in.compiled is None) == (first == IN_PYTHON)
    expected = results(system, data, vectors, numpy_only=True)
    found = results(system, data, vectors)
    assert (found.pop("reason") == "").all()
    for name, values in found.items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-9, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("method", ["etkf", "enkf"])
@pytest.mark.parametrize("output", ["x[:, 0] * x[:, 1] / a0", "x[:, 0] + 1e-13 * x.max()"])
def test_packed_filters_share_its_calls_only_where_that_keeps_their_bits(tmp_path, method, output):
    system, data, vectors = set_up(tmp_path, IN_PYTHON, output, {"filter.method": method})
    rows = system.network.function.load().__globals__["rows"]
    batch = Batch(system, data, vectors)
    batch.advance(0, 1)  # with the trial
    rows.clear()
    batch.advance(1, 2)
    assert rows == {system.members * (1 if "max" in output else FILTERS)}
    packed = results(system, data, vectors)
    for f in range(FILTERS):
        for name, values in results(system, data, vectors[[f]]).items():
            np.testing.assert_array_equal(packed[name][:, [f]], values, name)


@pytest.mark.parametrize("first", [TRACED, IN_PYTHON])
@pytest.mark.parametrize("filters", [2, FILTERS])
@pytest.mark.parametrize(
    ("output", "a0", "status", "words"),
    [
        ("x[:, 0] / a0 + 1 / a0", 0.0, FAILED, "The operator failed: operator_of_test.py, line 8"),
        ("np.sqrt(a0 + 0 * x[:, 0])", -1.0, DIVERGED, "The operator gave NaN or infinity"),
    ],
)
def test_a_fault_stops_only_its_own_filter_and_is_named(tmp_path, first, filters, output, a0, status, words):
    system, data, vectors = set_up(tmp_path, first, output)
    vectors[1, system.model.function.start] = a0
    found = results(system, data, vectors[:filters])
    assert found["status"][0].tolist() == [RUNNING, status] + [RUNNING] * (filters - 2)
    assert words in found["reason"][0, 1]
