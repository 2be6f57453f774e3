"""The shares of a sample's settings, on simulated scores."""

import itertools

import numpy as np
import pytest
from scipy import stats
from threadpoolctl import threadpool_limits

from nenkf_dask.experiment.sweep.sample import sobol
from nenkf_dask.views.importance import shares_of_variance

# Each has the number of leading settings that it depends on, and the loss at x (settings, points).
LOSSES = {
    "none": (0, lambda x: 0 * x[0]),
    "line": (1, lambda x: x[0]),
    "bowl": (1, lambda x: (x[0] - 0.45) ** 2),
    "wave": (1, lambda x: np.sin(4 * np.pi * x[0])),
    "step": (1, lambda x: 1.0 * (x[0] > 0.5)),
    "cliff": (1, lambda x: np.where(x[0] > 0.75, 9, x[0])),
    "product": (2, lambda x: (x[0] - 0.5) * (x[1] - 0.5)),
    "ridge": (2, lambda x: (x[0] - x[1]) ** 2),
    "chequers": (2, lambda x: 1.0 * ((x[0] > 0.5) ^ (x[1] > 0.5))),
    "sum": (3, lambda x: x[:3].sum(axis=0)),
    "triple product": (3, lambda x: np.prod(x[:3] - 0.5, axis=0)),
    "exponential": (3, lambda x: np.exp(3 * x[0] * x[1]) + 4 * np.abs(x[2] - 0.3)),
}


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """On matrices this small, the threads of BLAS only wait for each other."""
    with threadpool_limits(1):
        yield


def largest_false_share(rng, name, settings):
    """The largest share of a setting without effect, in a design and with a noise that are drawn at random."""
    active, loss = LOSSES[name]
    if settings <= 8 and rng.random() < 0.25:
        levels = np.linspace(0, 1, int(np.ceil(24 ** (1 / settings))))
        x = np.array(list(itertools.product(levels, repeat=settings))).T
    else:
        x = rng.permutation(sobol(rng.choice([24, 32, 50, 64, 128]), settings, rng.integers(2**32)).T)
    losses = loss(x)
    losses = losses + rng.choice([0, 0.3, 1]) * (losses.std() or 1) * rng.standard_normal(len(losses))
    return shares_of_variance(list(x), losses)[active:].max()


@pytest.mark.parametrize("name", LOSSES)
def test_a_setting_without_effect_gets_no_share(name):
    rng = np.random.default_rng(0)
    for settings in [*range(max(2, LOSSES[name][0] + 1), 13)] * 3:
        assert largest_false_share(rng, name, settings) <= 0.1


@pytest.mark.parametrize(("points", "settings"), [(24, 12), (64, 5), (128, 12)])
def test_the_one_setting_that_matters_is_found_whatever_the_design_ties_it_to(points, settings):
    x = sobol(points, settings, seed=0).T
    for setting in range(settings):
        found = shares_of_variance(list(x), np.exp(x[setting]))
        assert found == pytest.approx(np.eye(settings)[setting], abs=0.01)


def test_the_shares_are_those_of_a_known_sum():
    x = sobol(1024, 3, seed=0).T
    losses = 2 * stats.norm.ppf(x[0]) + stats.norm.ppf(x[1])
    # The rank correlation of two normal variables is 6 / π asin(r / 2).
    expected = [(6 / np.pi * np.arcsin(r / 2)) ** 2 for r in (0.8**0.5, 0.2**0.5, 0)]
    assert shares_of_variance(list(x), losses) == pytest.approx(expected, abs=0.025)


def test_two_columns_that_rise_together_get_no_share():
    x, y = sobol(64, 2, seed=0).T
    assert shares_of_variance([x, x**2, y], x + y) == pytest.approx([0, 0, 0.5], abs=0.06)


def test_constant_and_infinite_values_and_lost_runs_do_no_harm():
    x = sobol(64, 1, seed=0)[:, 0]
    lost = np.where(x > 0.9, np.inf, x)
    assert shares_of_variance([np.ones(64), lost], lost) == pytest.approx([0, 1], abs=0.01)
    assert shares_of_variance([np.ones(64)], x).tolist() == [0]
    assert shares_of_variance([x], np.ones(64)).tolist() == [0]
