"""One generation of a posterior: a whole filter run at each of its points, and then the sampler's update.

The runs may be split among any number of tasks. The update, which is :func:`conclude`, is the barrier.
"""

from dataclasses import dataclass, replace

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.estimators import importance, posterior
from nenkf_dask.estimators.diagnostics import diagnose_posterior
from nenkf_dask.estimators.interface import INTERVAL
from nenkf_dask.estimators.posterior import Generations, Weighing
from nenkf_dask.experiment.document.catalogue import SCORES
from nenkf_dask.experiment.systems.model_tables import noise_fault
from nenkf_dask.experiment.systems.sampler import Sampler
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.streams import Purpose


@dataclass(frozen=True)
class Likelihoods(ArrayRecord):
    """What became of some filter runs, as arrays (runs,)."""

    log_likelihood: Array  # NaN for a filter that diverged or failed
    status: Array
    reason: Array


@dataclass(frozen=True)
class Conclusion:
    """The barrier's result. It has either more generations to run, or the answer."""

    progress: dict[str, Array]  # this generation's entry in each of the store's histories
    generations: Generations | None = None
    answer: dict[str, Array] | None = None  # the store's variables for the run


def first_generation(sampler: Sampler, seed: int, repeat: int) -> Generations:
    """One repeat's sampler, before any filter has run."""
    return posterior.start(len(sampler.parameters), streams.generator(seed, repeat, Purpose.SAMPLER))


def for_likelihood_alone(system: System) -> System:
    """A system without what ``[output]`` asks for, which only the run at the posterior mean computes."""
    needed = tuple(name for name in system.score_names if SCORES[name].always)
    return replace(system, score_names=needed, keeps_trajectory=False)


def impossibilities(system: System, settings: Array) -> Array:
    """For each row of ``settings`` (runs, numbers), why no covariance matrix has its noise, or else an empty text."""
    noise = system.noise
    return np.array([noise_fault(noise, row[noise.function.places]) if noise else "" for row in settings], object)


def conclude(sampler: Sampler, seed: int, repeat: int, generations: Generations) -> Conclusion | None:
    """End a generation whose filters have all run. The result is None if no draw's filter came to the end."""
    weighing = posterior.weigh(generations)
    if weighing is None:
        return None
    count = len(generations.points)
    rng = streams.generator(seed, repeat, Purpose.SAMPLER, count)
    theta = sampler.prior.natural(sampler.prior.from_normal_scores(weighing.z))
    mean, covariance = importance.mean_and_covariance(theta, weighing.weights)
    std = np.sqrt(np.diag(covariance))
    progress = {
        "generation_mean": mean,
        "generation_std": std,
        "generation_tempering": np.array(weighing.tempering),
        "generation_effective_draws": np.array(weighing.effective_draws),
    }
    if not weighing.has_converged(sampler.draws) and count < sampler.most_generations:
        return Conclusion(progress, generations=posterior.extend(generations, weighing, rng))
    answer = _answer(sampler, weighing, theta, rng)
    answer["estimate"] = mean
    answer["estimate_std"] = std
    answer["filter_runs"] = np.array(generations.log_likelihoods.size + 1)  # One more is at the posterior mean.
    return Conclusion(progress, answer=answer)


def _answer(sampler: Sampler, weighing: Weighing, theta: Array, rng: np.random.Generator) -> dict[str, Array]:
    """What is stored of the last weights. ``theta`` is (draws, parameters), in the parameters' own units."""
    prior = sampler.prior
    lower, upper = np.quantile(theta, INTERVAL, axis=0, weights=weighing.weights, method="inverted_cdf")
    chosen = importance.resample(weighing.weights, rng, sampler.draws)
    return {
        "estimate_lower": lower,
        "estimate_upper": upper,
        "posterior": theta[chosen],
        "prior": prior.natural(prior.evenly_spread(rng, sampler.draws)),
        "diagnostics": diagnose_posterior(weighing.z[chosen], prior),
        "log_evidence": np.array(weighing.log_evidence),
        "effective_draws": np.array(weighing.effective_draws),
        "converged": np.array(weighing.has_converged(sampler.draws), np.int8),
        "roughness": np.array(weighing.roughness),
        "typical_log_likelihood": np.array(weighing.weights @ weighing.log_likelihoods),
        "lost_draws": np.array(weighing.lost_draws),
    }
