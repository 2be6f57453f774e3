"""A traced model does what its Python function does, and one for which that is not sure is not traced."""

import math

import numpy as np
import pytest

from nenkf_dask import Experiment
from nenkf_dask.compiled.layout import aligned_zeros, padded
from nenkf_dask.compiled.models.convention import C_STEP, NUMBERS
from nenkf_dask.compiled.models.traced_step import UntraceableError, trace_step
from nenkf_dask.methods.calls import Argument, BoundFunction
from nenkf_dask.methods.user_code import UserCode
from nenkf_dask.models.clock import clock_of
from nenkf_dask.models.interface import BoundModel

HEADER = """
import math
import numba
import numpy as np
from numpy import exp
from scipy.special import expm1

WEIGHTS = np.array([1.0, 2.0, 3.0])
CALLS = np.zeros(1)
SEEN = []

@numba.njit
def helper(x):
    return 2 * x - 1

def tan(x):
    return 3 * x

def step(x, forcing, t, dt, rate, count, matrix):
"""
TIME = -2.0
DT = 0.3
PARAMETERS = Argument("rate", "float", 0), Argument("count", "int", 1), Argument("matrix", "array", 2, (3, 3))
TRACED = [
    "return np.roll(x, 1, axis=1) * (np.roll(x, -1, axis=1) - x) / count + dt * forcing",
    "return x @ matrix - x.sum(axis=1, keepdims=True) + x.mean(axis=1)[:, None] * np.array([1, 2.5, 0])",
    "return np.sin(x) * np.cos(t) + exp(-x * x) - np.tanh(forcing) + np.log1p(abs(x)) + math.sqrt(dt) * math.pi",
    "return x**2 - x**3 + 2**x + np.abs(x) ** rate + np.sqrt(x) + np.log(forcing)",
    "return np.maximum(x, 0) + np.minimum(np.sqrt(forcing), rate) + np.clip(x, -0.3, 0.6)",
    "new = np.zeros(x.shape); new[:, 1:] = helper(x[:, :-1]); return new",
    "x += forcing; x[:, 0] = t; return x",
    "a, b, c = x.T; return np.stack([rate * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], axis=1)",
    "return x[:, ::-1] * WEIGHTS + sum([k * x for k in range(3)])",
    "return np.where(x > 0, np.sqrt(x), rate * x) + np.where(t >= 0, 1, 2) + np.where(WEIGHTS > 1, x, -x)",
    "return np.where((x < forcing) & ~(x <= -0.5) | (rate == 0.1), x, 3) + (np.roll(x, 1, axis=1) != x) * x",
    "return np.where(np.stack([x[:, 1], x[:, 2], x[:, 0]], axis=1) >= WEIGHTS - 2, 1.5, x) + (rate < WEIGHTS / 4)",
    "return np.where(np.log(x) != 0, 1, 2) + np.where(np.greater(np.log(x), -1), 4, 8) + np.where(forcing, x, 0)",
    "return tan(x) + np.ones(3)",  # The user's own function only has the name of one of NumPy's.
]
NOT_TRACED = [
    "return x if rate > 0.1 else -x",
    "return x if rate == 0.1 else -x",
    "return x * ((x > 0) + (forcing > 0))",
    "x[x < 0] = 0; return x",
    "return x if (x > 0).any() else -x",
    "return x if count else -x",
    "return x * len(range(count))",
    "return x - x.mean(axis=0)",
    "return x / len(x)",
    "return x if isinstance(rate, float) else -x",
    "print(end=''); return x",
    "CALLS[0] += 1; return x",
    "SEEN.append(1); return x",
    "global counter; counter = 1; return x",
    "import os; return x",
    "return x + 0 * np.random.normal()",
    "return x[:, :2]",
    "return expm1(x)",  # SciPy's function only has the name of one of NumPy's.
    "return sum(k * x for k in range(5000))",
]


def model_of(body, folder):
    (folder / "mine.py").write_text(f"{HEADER}    {body}\n")
    function = BoundFunction(UserCode.from_file(folder / "mine.py", "step"), PARAMETERS)
    return BoundModel("mine", function, 3, 3, DT, clock_of(0.0, DT))


def take_step(step, state, noise, values, rows):
    pointers = [array.ctypes.data_as(NUMBERS) for array in (state, noise, values)]
    work = None  # A traced step needs none.
    return C_STEP(step.address)(*pointers, work, rows, TIME, DT, 0)


@pytest.mark.parametrize("body", TRACED)
def test_a_traced_model_gives_what_python_gives(body, tmp_path):
    model = model_of(body, tmp_path)
    generator = np.random.default_rng(1)
    step = trace_step(model)
    for rows in (1, 8, 21):
        values = np.array([0.4, 3, *generator.normal(size=9)])
        arrays = aligned_zeros(2, 3, padded(rows))
        arrays[...] = generator.normal(size=arrays.shape)
        state, noise = arrays
        x = state[:, :rows].T
        forcing = noise[:, :rows].T
        before = forcing.copy()
        expected = model.numpy_step()(x.copy(), forcing.copy(), TIME, DT, values, 0)
        assert take_step(step, state, noise, values, rows) == 0
        np.testing.assert_allclose(x, expected, rtol=1e-13, atol=1e-14)
        np.testing.assert_array_equal(forcing, before)


@pytest.mark.parametrize("body", NOT_TRACED)
def test_what_a_trace_could_change_is_not_traced(body, tmp_path):
    with pytest.raises(UntraceableError):
        trace_step(model_of(body, tmp_path))


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("return x if rate > 0.1 else -x", "branches on a value"),
        ("print(end=''); return x", "uses print"),
        ("return np.fft.fft(x).real", "uses numpy.fft"),
    ],
)
def test_the_line_that_keeps_a_model_from_being_traced_is_named(body, cause, tmp_path):
    line = HEADER.count("\n") + 1
    with pytest.raises(UntraceableError, match=rf"^mine.py, line {line}\b.*: it {cause}"):
        trace_step(model_of(body, tmp_path))


def test_an_error_of_python_is_still_reported(run):
    def step(x, forcing, t, dt, scale):
        return 0.5 * x + math.sqrt(1 / scale) * forcing

    dataset = run(
        Experiment(
            cycles=5,
            model={"name": step, "size": 2, "dt": 1.0, "scale": 1.0},
            noise={"sigma": 1.0},
            initial={"mean": 0.0, "std": 1.0},
            grid={"model.scale": [1.0, 0.0, -1.0]},
        )
    )
    assert dataset["status"].values.ravel().tolist() == [1, 3, 3]
    assert "ZeroDivisionError" in dataset["reason"].values[1, 0]
    assert "ValueError" in dataset["reason"].values[2, 0]
