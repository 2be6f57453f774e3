"""Particle marginal Metropolis-Hastings from the ``particles`` package, with the same models and priors as ours.

It runs in an environment of its own, since ``particles`` needs an older NumPy. The arguments are the name of a
model and a CSV file of its record, and the result is a line of JSON.
"""

import json
import sys
import time

import numpy as np
from particles import distributions, mcmc
from particles.state_space_models import StateSpaceModel
from scipy import stats

WANTED_DRAWS = 400
BURN_IN = 300


class Level(StateSpaceModel):
    """The Nile. The parameters are the logarithms of sigma and of the observation error."""

    def PX0(self) -> distributions.ProbDist:
        return distributions.Normal(loc=1100.0, scale=300.0)

    def PX(self, t: int, xp: np.ndarray) -> distributions.ProbDist:
        return distributions.Normal(loc=xp, scale=np.exp(self.log_sigma))

    def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> distributions.ProbDist:
        return distributions.Normal(loc=x, scale=np.exp(self.log_error))


class OneDay(distributions.ProbDist):
    """The susceptible and the ill, twenty steps after ``start``."""

    dim = 2

    def __init__(self, start: np.ndarray, beta: float, gamma: float) -> None:
        self.start = start
        self.beta = beta
        self.gamma = gamma

    def rvs(self, size: int) -> np.ndarray:
        susceptible, ill = self.start.T
        for noise in np.random.standard_normal((20, 2, size)):
            susceptible = np.maximum(susceptible, 0.0)
            ill = np.maximum(ill, 0.0)
            flows = 0.05 * ill * np.array([self.beta * susceptible / 763, np.full_like(ill, self.gamma)])
            infections, recoveries = flows + np.sqrt(flows) * noise
            susceptible = susceptible - infections
            ill = ill + infections - recoveries
        return np.column_stack([susceptible, ill])


class Epidemic(StateSpaceModel):
    """The influenza. The parameters are the logarithms of beta and gamma."""

    def PX0(self) -> distributions.ProbDist:
        return self.PX(0, np.array([[762.0, 1.0]]))

    def PX(self, t: int, xp: np.ndarray) -> distributions.ProbDist:
        return OneDay(xp, np.exp(self.log_beta), np.exp(self.log_gamma))

    def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> distributions.ProbDist:
        return NegativeBinomial(np.maximum(x[:, 1], 0.0))


class NegativeBinomial(distributions.ProbDist):
    """Counts with these means, and a dispersion of 10."""

    def __init__(self, means: np.ndarray) -> None:
        self.means = means

    def logpdf(self, x: float) -> np.ndarray:
        return stats.nbinom.logpmf(x, 10, 10 / (10 + self.means))


class Counts(StateSpaceModel):
    """Poisson counts. The parameters are mu, phi and the logarithm of sigma."""

    def PX0(self) -> distributions.ProbDist:
        return distributions.Normal(scale=0.5)

    def PX(self, t: int, xp: np.ndarray) -> distributions.ProbDist:
        return distributions.Normal(loc=self.phi * xp, scale=np.exp(self.log_sigma))

    def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> distributions.ProbDist:
        return distributions.Poisson(rate=np.exp(self.mu + x))


def log_normal(mean: float, std: float) -> distributions.ProbDist:
    """The distribution of the logarithm."""
    variance = np.log1p((std / mean) ** 2)
    return distributions.Normal(loc=np.log(mean) - variance / 2, scale=variance**0.5)


def effective_draws(chain: np.ndarray) -> float:
    """By Geyer's initial positive sequence."""
    anomalies = chain - chain.mean()
    correlations = np.correlate(anomalies, anomalies, "full")[len(chain) - 1 :] / (anomalies @ anomalies)
    pairs = correlations[: len(chain) // 2 * 2].reshape(-1, 2).sum(axis=1)
    first_negative = np.argmax(np.append(pairs, -1) < 0)
    return len(chain) / (2 * pairs[:first_negative].sum() - 1)


MODELS = {
    "nile": (Level, {"log_sigma": log_normal(50, 30), "log_error": log_normal(100, 50)}),
    "influenza": (Epidemic, {"log_beta": log_normal(2, 1), "log_gamma": log_normal(0.4, 0.3)}),
    "counts": (
        Counts,
        {
            "mu": distributions.Normal(),
            "phi": distributions.TruncNormal(0.5, 0.4, -0.999, 0.999),
            "log_sigma": log_normal(0.4, 0.4),
        },
    ),
}


def main(name: str, record: str) -> None:
    """Extend the chain until every parameter has enough effective draws. It counts the processor time of its steps."""
    np.random.seed(2027)
    model, priors = MODELS[name]
    data = np.genfromtxt(record, delimiter=",", skip_header=1)[:, 1]
    prior = distributions.StructDist(priors)
    start = np.zeros(1, dtype=prior.dtype)
    for key, distribution in priors.items():
        start[key] = distribution.ppf(0.5)
    # With 200 particles the log-likelihood scatters by about 1 or less, as the theory of PMMH advises.
    sampler = mcmc.PMMH(ssm_cls=model, prior=prior, data=data[np.isfinite(data)], Nx=200, niter=100_000, theta0=start)
    sampler.step0()
    seconds = 0.0
    for step in range(1, sampler.niter):
        started = time.process_time()
        sampler.step(step)
        seconds += time.process_time() - started
        if step > 1000 and step % 250 == 0:
            chain = sampler.chain.theta[BURN_IN:step]
            draws = np.array([np.exp(chain[key]) if key.startswith("log_") else chain[key] for key in priors])
            if min(map(effective_draws, draws)) >= WANTED_DRAWS:
                break
    result = {"mean": draws.mean(axis=1).tolist(), "std": draws.std(axis=1).tolist(), "runs": step, "seconds": seconds}
    print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
