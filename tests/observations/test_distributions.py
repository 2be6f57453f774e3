"""Each distribution against SciPy's, and the residuals and the detection limit against what they should give."""

import numpy as np
import pytest
from scipy import stats

from nenkf_dask.experiment.document.catalogue import DISTRIBUTIONS
from nenkf_dask.experiment.systems.distribution import build_distribution
from nenkf_dask.experiment.systems.settings import Settings
from nenkf_dask.observations.measuring import Circumstances, Measuring

MEANS = np.array([0.3, 2.0, 40.0])
SCALE = np.array([0.5, 1.0, 2.0])
CASES = {
    "gaussian": ({}, stats.norm(MEANS, SCALE)),
    "lognormal": ({}, stats.lognorm(SCALE, scale=MEANS)),
    "student": ({"degrees": 3.0}, stats.t(3.0, MEANS, SCALE)),
    "poisson": ({}, stats.poisson(MEANS)),
    "negative-binomial": ({"dispersion": 2.5}, stats.nbinom(2.5, 2.5 / (2.5 + MEANS))),
}


def measuring_of(name, **keys):
    settings = Settings()
    bound = build_distribution({"distribution": name, **CASES[name][0], **keys}, 3, settings, None)
    return Measuring(bound), Circumstances(0.0, settings.values, SCALE)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_density_draws_and_residuals_are_those_of_scipy(name):
    measuring, at = measuring_of(name)
    exact = CASES[name][1]
    rng = np.random.default_rng(0)
    values = exact.rvs((1500, 3), rng).astype(float)
    log_density = exact.logpmf if hasattr(exact, "pmf") else exact.logpdf
    found = [measuring.log_likelihoods(row, MEANS[None], at)[0] for row in values[:20]]
    np.testing.assert_allclose(found, log_density(values[:20]).sum(axis=1), rtol=1e-11)

    drawn = measuring.draw(np.tile(MEANS, (1500, 1)), at, rng)
    residuals = np.array([measuring.residuals(row, MEANS[None], at, rng) for row in values])
    for column in range(3):
        assert stats.ks_2samp(drawn[:, column], values[:, column]).pvalue > 1e-3
        assert stats.kstest(residuals[:, column], "norm").pvalue > 1e-3


@pytest.mark.parametrize("name", ["gaussian", "lognormal"])
@np.errstate(all="ignore")
def test_a_value_at_or_under_the_limit_counts_by_the_probability_of_lying_there(name):
    measuring, at = measuring_of(name, detection_limit=[0.4, 1.5, -np.inf])
    exact = CASES[name][1]
    expected = exact.logcdf([0.4, 1.5, 1.0])[:2].sum() + exact.logpdf(1.0)[2]
    assert measuring.log_likelihoods(np.array([0.0, 1.5, 1.0]), MEANS[None], at) == pytest.approx(expected)

    rng = np.random.default_rng(0)
    drawn = measuring.draw(np.tile(MEANS, (1500, 1)), at, rng)
    residuals = np.array([measuring.residuals(row, MEANS[None], at, rng) for row in drawn])
    assert (drawn[:, 0] == 0.4).mean() == pytest.approx(exact.cdf(0.4)[0], abs=0.04)
    assert stats.kstest(residuals[:, 0], "norm").pvalue > 1e-3


@np.errstate(all="ignore")
def test_a_mean_of_zero_gives_only_a_count_of_zero_and_a_huge_dispersion_is_poisson():
    for name in ("poisson", "negative-binomial"):
        measuring, at = measuring_of(name)
        predicted = np.array([[0.0, -1.0, 0.0], [1.0, 1.0, 0.0]])
        assert measuring.log_likelihoods(np.array([0.0, 0.0, np.nan]), predicted, at)[0] == pytest.approx(0)
        assert (measuring.log_likelihoods(np.array([0.0, 0.0, 1.0]), predicted, at) == -np.inf).all()
    measuring, at = measuring_of("negative-binomial", dispersion=1e12)
    counts = np.array([1.0, 0.0, 37.0])
    expected = stats.poisson(MEANS).logpmf(counts).sum()
    assert measuring.log_likelihoods(counts, MEANS[None], at) == pytest.approx(expected, abs=1e-6)
