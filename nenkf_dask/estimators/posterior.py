"""The posterior of θ from whole filter runs, by adaptive multiple importance sampling (Cornuet et al. 2012).

One run gives the log-likelihood log L at one θ. The sampler works in coordinates z in which the prior p is N(0, I).

1. Draw a *generation* of points from a proposal q_g, and run a filter at each. Its end is the barrier.
2. Weigh all the points so far, against the mixture of all the proposals so far:

       w = p(z) L(z)^β / mean_g q_g(z)

   The *tempering* β is the largest that leaves a quarter of a generation as effective draws, up to 1.
3. Fit the next proposal to the weighted mean and covariance.

It has converged when β is 1 and there are enough effective draws. The mean of w is then the evidence.

If log L has a :mod:`roughness <nenkf_dask.estimators.roughness>` r over 2, β stops at 2 / r. Differences of log L
that are smaller than its own scatter then count for little, and the posterior is about 1 / √β times as wide.
"""

import math
from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.estimators import importance
from nenkf_dask.estimators.importance import Proposal
from nenkf_dask.estimators.interface import ESTIMATE_OUTPUTS, EstimateMethod
from nenkf_dask.estimators.roughness import REPLICATES, TRANSECT_POINTS, roughness, transect
from nenkf_dask.methods.declarations import POSITIVE, DataMargin, Interval, Option, Output

TOLERATED_ROUGHNESS = 2.0
_DRAWS_PER_PARAMETER = 40
_TEMPERINGS = np.geomspace(1.0, 1e-16, 400)  # the values to try, as fractions of the highest that is allowed

# The runs of a generation, in order.
_REPLICATES = slice(0, REPLICATES)
_TRANSECT = slice(REPLICATES, REPLICATES + TRANSECT_POINTS)
_DRAWS = slice(REPLICATES + TRANSECT_POINTS, None)


@dataclass(frozen=True)
class Generations(ArrayRecord):
    """All that the sampler remembers. Each array begins with an axis of generations."""

    centres: Array  # (generations, parameters): of the proposals
    roots: Array  # (generations, parameters, parameters)
    points: Array  # (generations, runs, parameters): z
    log_likelihoods: Array  # (generations, runs), and NaN for a run that was lost or has yet to end

    @property
    def proposals(self) -> Proposal:
        """Of all the generations."""
        return Proposal(self.centres, self.roots)

    def random_streams(self) -> Array:
        """A number for each run of the last generation. Runs with the same number share their filters' draws."""
        generations, runs = self.log_likelihoods.shape
        numbers = np.zeros(runs, int)
        numbers[_REPLICATES] = 1 + REPLICATES * (generations - 1) + np.arange(REPLICATES)
        return numbers


@dataclass(frozen=True)
class Weighing:
    """The draws whose filters ran to the end, with their weights."""

    z: Array  # (draws, parameters)
    log_likelihoods: Array  # (draws,)
    weights: Array  # (draws,), adding up to 1
    tempering: float  # β
    roughness: float
    is_at_ceiling: bool  # whether β is as high as the roughness allows
    log_evidence: float
    lost_draws: int

    @property
    def effective_draws(self) -> float:
        """Of its weights."""
        return importance.effective_draws(self.weights)

    def has_converged(self, wanted_draws: int) -> bool:
        """Whether the sampler may stop."""
        return self.is_at_ceiling and self.effective_draws >= wanted_draws


def runs_per_generation(parameters: int) -> int:
    """The draws, and the runs that measure the roughness."""
    return _DRAWS_PER_PARAMETER * max(parameters, 2) + REPLICATES + TRANSECT_POINTS


def start(parameters: int, rng: np.random.Generator) -> Generations:
    """The first generation, around the prior."""
    centre = np.zeros(parameters)
    return _generation(Proposal(centre, np.eye(parameters)), centre, rng)


def weigh(generations: Generations) -> Weighing | None:
    """Step 2. There is nothing to weigh if every draw was lost."""
    of_draws = generations.log_likelihoods[:, _DRAWS]
    has_ended = np.isfinite(of_draws)
    if not has_ended.any():
        return None
    log_likelihoods = of_draws[has_ended]
    z = generations.points[:, _DRAWS][has_ended]
    log_ratio = importance.log_standard_normal_density(z) - importance.log_mixture_density(generations.proposals, z)

    # The first generations cover a far wider region than the posterior's, so only the later half measures roughness.
    later = generations.log_likelihoods[len(of_draws) // 2 :]
    scatter = roughness(later[:, _TRANSECT], later[:, _REPLICATES])
    ceiling = TOLERATED_ROUGHNESS / scatter if scatter > TOLERATED_ROUGHNESS else 1.0
    quarter_of_a_generation = of_draws.shape[1] / 4
    for tempering in ceiling * _TEMPERINGS:
        weights = importance.normalized(log_ratio + tempering * (log_likelihoods - log_likelihoods.max()))
        if importance.effective_draws(weights) >= quarter_of_a_generation:
            break

    # A lost draw counts in this mean, with a likelihood of 0.
    log_evidence = np.logaddexp.reduce(log_ratio + log_likelihoods) - math.log(of_draws.size)
    return Weighing(
        z=z,
        log_likelihoods=log_likelihoods,
        weights=weights,
        tempering=tempering,
        roughness=scatter,
        is_at_ceiling=tempering == ceiling,
        log_evidence=log_evidence,
        lost_draws=int(np.sum(~has_ended)),
    )


def extend(generations: Generations, weighing: Weighing, rng: np.random.Generator) -> Generations:
    """Step 3, and the draws of step 1: add a generation."""
    mean, covariance = importance.mean_and_covariance(weighing.z, weighing.weights)
    # The last proposal counts as one more draw, so that a few surviving draws cannot make the next one singular.
    last_root = generations.roots[-1]
    share = 1 / (1 + weighing.effective_draws)
    covariance = (1 - share) * covariance + share * last_root @ last_root.T
    proposal = Proposal(mean, np.linalg.cholesky(covariance))
    best = weighing.z[weighing.log_likelihoods.argmax()]
    return Generations.concatenate([generations, _generation(proposal, best, rng)])


def _generation(proposal: Proposal, best: Array, rng: np.random.Generator) -> Generations:
    """One generation, whose filters have yet to run."""
    parameters = len(proposal.centre)
    points = np.empty((runs_per_generation(parameters), parameters))
    points[_REPLICATES] = best
    points[_TRANSECT] = transect(proposal, rng)
    points[_DRAWS] = proposal.draw(rng, len(points[_DRAWS]))
    return Generations(proposal.centre, proposal.root, points, np.full(len(points), np.nan))[None]


POSTERIOR = EstimateMethod(
    name="posterior",
    options=(
        Option("draws", int, Interval(20, 100_000, closed_below=True, closed_above=True), default=400),
        Option("max_runs", int, POSITIVE),
    ),
    outputs=(
        *ESTIMATE_OUTPUTS,
        Output("posterior", "equally weighted draws from the posterior", ("draw", "parameter")),
        Output("prior", "draws from the prior", ("draw", "parameter")),
        Output(
            "log_evidence",
            "logarithm of the prior's mean of the likelihood",
            in_summary=True,
            better="higher",
            margin=DataMargin(lambda tuned: 3.0),  # This much makes a model 20 times as probable.
            label="log-evidence",
            is_sum=True,
        ),
        Output("effective_draws", "independent draws that the weighted ones are worth"),
        Output("converged", "1 if the sampler reached the posterior and enough effective draws", dtype=np.int8),
        Output("roughness", "scatter of the log-likelihood about a smooth function"),
        Output("typical_log_likelihood", "posterior mean of the log-likelihood"),
        Output("filter_runs", "whole filter runs that the sampler took", dtype=np.int32),
        Output("lost_draws", "draws whose filter diverged or failed", dtype=np.int32),
        Output("generation_mean", "weighted mean after each generation", ("generation", "parameter")),
        Output("generation_std", "weighted standard deviation after each generation", ("generation", "parameter")),
        Output("generation_tempering", "power of the likelihood after each generation", ("generation",)),
        Output("generation_effective_draws", "effective draws after each generation", ("generation",)),
    ),
)
