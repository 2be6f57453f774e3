"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), with systematic resampling (Kitagawa 1996).

Each of the N members, or *particles*, gets the weight w = p(y | x), which is its likelihood of the observations. The
new ensemble is N copies of old particles, each in proportion to its weight. So after every analysis the particles
have equal weights again. No particle is moved, and nothing is taken to be Gaussian.

The mean weight estimates p(y | earlier observations), and the product of those means over the record is an unbiased
estimate of the likelihood. Each time adds about ``1 / ESS - 1 / N`` to the variance of its logarithm, where the
effective sample size is ``ESS = (Σ w)² / Σ w²``. That leaves out how errors carry over from one time to the next.
"""

import math

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.filters.interface import Filter, FilterState, Resampling
from nenkf_dask.methods.declarations import Output


def start(ensemble: Array) -> dict[str, float]:
    return {"log_likelihood_error": 0.0, "fewest_effective_particles": len(ensemble)}


def analyse(log_weights: Array, uniform: float, state: FilterState) -> Resampling:
    """Resample by ``log_weights`` (members,), of which at least one is finite. ``uniform`` is a draw from [0, 1)."""
    N = len(log_weights)
    largest = log_weights.max()
    weights = np.exp(log_weights - largest)
    cumulative = weights.cumsum()
    total = cumulative[-1]

    pointers = (np.arange(1, N + 1) - uniform) / N * total  # They are evenly spaced within (0, total].
    ancestors = cumulative.searchsorted(pointers)

    effective = total**2 / (weights @ weights)
    variance = state["log_likelihood_error"] ** 2 + max(1 / effective - 1 / N, 0.0)
    new_state = {
        "log_likelihood_error": math.sqrt(variance),
        "fewest_effective_particles": min(state["fewest_effective_particles"], effective),
    }
    return Resampling(ancestors, log_likelihood=largest + math.log(total / N), state=new_state)


PARTICLE = Filter(
    name="particle",
    analyse=analyse,
    start=start,
    resamples=True,
    outputs=(
        Output("log_likelihood_error", "Monte Carlo error of the log-likelihood, judged by the particles' weights"),
        Output("fewest_effective_particles", "least effective sample size of the particles at any scored time"),
    ),
)
