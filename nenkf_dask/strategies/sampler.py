"""Adaptive multiple importance sampling (Cornuet et al. 2012), with mixtures as proposals (Cappé et al. 2008).

One filter run gives the log-likelihood log L at one θ. The sampler works in coordinates z in which the prior p is
N(0, I).

1. Draw a *generation* of n_g points from a proposal q_g, and run a filter at each. Its end is the barrier.
2. Weigh all the points so far, against all the proposals so far:

       w = p(z) L(z)^β / Σ_g n_g q_g(z)

   The *tempering* β is the largest, up to 1, that leaves an effective sample size of 40% of a generation. For this
   and for step 3 the largest weights are clipped (Koblents and Míguez 2015), so that no lucky draw leads the sampler.
3. Fit a :mod:`mixture <nenkf_dask.strategies.mixture>` to the weighted points, and make the next
   :mod:`proposal <nenkf_dask.strategies.proposal>` from it.

It has converged when β is 1, proposals have been fitted there, and the weights, unclipped, have a large enough
effective sample size. Their sum is then the evidence.

If log L has a :mod:`roughness <nenkf_dask.strategies.roughness>` r over 2, β stops at 2 / r. Differences of log L
that are smaller than its Monte Carlo error then count for little, and the posterior is about 1 / √β times as wide.

A particle filter's L is noisy too, but unbiased. If each run has a random stream of its own, the weights are right on
average, and so the sampler is exact with no such limit on β (Tran, Scharth, Pitt and Kohn 2013, arXiv:1309.3339).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.strategies import importance
from nenkf_dask.strategies.mixture import Mixture, fit_mixture
from nenkf_dask.strategies.proposal import next_proposal
from nenkf_dask.strategies.roughness import REPLICATES, TOLERATED_ROUGHNESS, TRANSECT_POINTS, roughness, transect

TRIALS = REPLICATES + TRANSECT_POINTS  # These runs begin each generation, and measure the roughness.
ROUND = 40  # A generation has a multiple of so many runs, which keeps 8, 10, 20 or 40 workers busy to its end.

_CLIPPED = 10  # So many of the largest weights are made equal.
_LEAST_SHARE = 0.4  # The effective sample size that the tempering leaves is this share of a generation.
_MOST_GROWTH = 3  # A generation with many components has this many times the usual runs.
_EASY_GENERATIONS = 3
_SETTLING_GENERATIONS = 3  # A posterior that is not easy gets so many at the ceiling, to reach the ends of its ridges.
_TEMPERINGS = np.geomspace(1.0, 1e-16, 200)  # the values to try, as fractions of the highest that is allowed


@dataclass(frozen=True)
class Generations(ArrayRecord):
    """All that the sampler remembers. A log-likelihood is NaN for a run that was lost or has yet to end."""

    counts: Array  # (components,): the draws from each component of all the proposals
    centres: Array  # (components, parameters)
    roots: Array  # (components, parameters, parameters)
    z: Array  # (draws, parameters)
    log_likelihoods: Array  # (draws,)
    log_proposals: Array  # (draws,): log Σ_g n_g q_g(z)
    sizes: Array  # (generations,): n_g
    follows_ceiling: Array  # (generations,): whether the proposal was fitted with β as high as the roughness allows
    trials: Array  # (generations, TRIALS, parameters): z
    trial_log_likelihoods: Array  # (generations, TRIALS)
    checked: Array  # the rows of z that run again with more members, of which there are none until the sampling ends

    @property
    def proposals(self) -> Mixture:
        return Mixture(self.counts, self.centres, self.roots)

    @property
    def runs(self) -> int:
        return self.log_likelihoods.size + self.trial_log_likelihoods.size

    @property
    def is_easy(self) -> bool:
        """Tell whether β reached its ceiling so soon that the draws from the prior have searched enough."""
        return bool(np.sum(~self.follows_ceiling) <= _EASY_GENERATIONS)

    @property
    def last_points(self) -> Array:
        """The last generation's z (runs, parameters) are its replicates, its transect and its draws, in this order."""
        return np.concatenate([self.trials[-1], self.z[-self.sizes[-1] :]])

    @property
    def weighed_rows(self) -> Array:
        """These rows of z are the draws whose filters ran to the end, and so those of a :class:`Weighing`."""
        return np.flatnonzero(np.isfinite(self.log_likelihoods))

    def record(self, log_likelihoods: Array) -> None:
        """Take up the log-likelihoods (runs,) at the last generation's points."""
        self.trial_log_likelihoods[-1] = log_likelihoods[:TRIALS]
        self.log_likelihoods[-self.sizes[-1] :] = log_likelihoods[TRIALS:]

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        """Read a checkpoint. One of version 0.1 has generations of one size, each with a single component."""
        if "points" not in arrays:
            return cls(**arrays)
        points = arrays["points"]  # (generations, runs, parameters)
        sizes = np.full(len(points), points.shape[1] - TRIALS)
        proposals = Mixture(sizes, arrays["centres"], arrays["roots"])
        z = np.concatenate(points[:, TRIALS:])
        return cls(
            counts=sizes,
            centres=proposals.centres,
            roots=proposals.roots,
            z=z,
            log_likelihoods=arrays["log_likelihoods"][:, TRIALS:].flatten(),
            log_proposals=proposals.log_density(z),
            sizes=sizes,
            follows_ceiling=np.zeros(len(points), bool),
            trials=points[:, :TRIALS],
            trial_log_likelihoods=arrays["log_likelihoods"][:, :TRIALS],
            checked=np.zeros(0, int),
        )


@dataclass(frozen=True)
class Weighing:
    """The draws whose filters ran to the end, with their weights."""

    z: Array  # (draws, parameters)
    log_likelihoods: Array  # (draws,)
    weights: Array  # (draws,), adding up to 1. They are clipped until β is at its ceiling.
    clipped_weights: Array  # (draws,), adding up to 1
    tempering: float  # β
    roughness: float
    is_at_ceiling: bool  # whether β is as high as the roughness allows
    has_settled: bool  # whether enough proposals have been fitted at that ceiling
    log_evidence: float
    log_evidence_error: float  # its Monte Carlo standard error
    lost_draws: int

    @property
    def effective_sample_size(self) -> float:
        return importance.effective_sample_size(self.weights)

    @property
    def least_gain(self) -> float:
        """A further component has to gain more than the height β r of the bumps, across which a transect is smooth."""
        return self.tempering * self.roughness if self.roughness > TOLERATED_ROUGHNESS else 0.0

    def has_converged(self, wanted_draws: int) -> bool:
        return self.is_at_ceiling and self.has_settled and self.effective_sample_size >= wanted_draws


def usual_runs(parameters: int) -> int:
    """Count the runs of a generation that has one component and no reason to be larger."""
    return ROUND * (max(parameters, 2) + 1)


def first_generation(parameters: int, most_runs: int, rng: np.random.Generator) -> Generations:
    """Draw a generation around the prior."""
    centre = np.zeros(parameters)
    draws = min(usual_runs(parameters), most_runs) - TRIALS
    proposal = Mixture(np.array([draws]), centre[None], np.eye(parameters)[None])
    return _generation(proposal, centre, rng, follows_ceiling=False)


def weigh(generations: Generations, is_unbiased: bool = False) -> Weighing | None:
    """This is step 2. There is nothing to weigh if every draw was lost."""
    has_ended = np.isfinite(generations.log_likelihoods)
    if not has_ended.any():
        return None
    z = generations.z[has_ended]
    log_likelihoods = generations.log_likelihoods[has_ended]
    log_ratios = importance.log_standard_normal_density(z) - generations.log_proposals[has_ended]

    # The first generations cover a far wider region than the posterior's, so only the later half measures roughness.
    later = generations.trial_log_likelihoods[len(generations.sizes) // 2 :]
    transects = later[:, REPLICATES:]
    if is_unbiased:  # Without common random numbers they add nothing.
        transects = transects[:, :0]
    error = roughness(transects, later[:, :REPLICATES])
    is_rough = error > TOLERATED_ROUGHNESS and not is_unbiased
    ceiling = TOLERATED_ROUGHNESS / error if is_rough else 1.0
    least_sample_size = _LEAST_SHARE * min(generations.sizes[-1], _MOST_GROWTH * usual_runs(z.shape[1]))
    for tempering in ceiling * _TEMPERINGS:
        log_weights = log_ratios + tempering * (log_likelihoods - log_likelihoods.max())
        clipped_weights = importance.normalized(importance.clipped(log_weights, _CLIPPED))
        if importance.effective_sample_size(clipped_weights) >= least_sample_size:
            break

    # A rough likelihood has no fine shape to settle on, and more generations would only narrow onto a bump.
    settling = 1 if generations.is_easy or is_rough else _SETTLING_GENERATIONS

    # The evidence is a mean over all the draws, in which a lost one has a likelihood of 0.
    untempered = log_ratios + log_likelihoods
    relative_variance = 1 / importance.effective_sample_size(importance.normalized(untempered)) - 1 / len(has_ended)
    return Weighing(
        z=z,
        log_likelihoods=log_likelihoods,
        weights=importance.normalized(log_weights) if tempering == ceiling else clipped_weights,
        clipped_weights=clipped_weights,
        tempering=tempering,
        roughness=error,
        is_at_ceiling=tempering == ceiling,
        has_settled=generations.follows_ceiling.sum() >= settling,
        log_evidence=np.logaddexp.reduce(untempered),
        # A few lucky runs make the evidence of a rough likelihood, and their weights cannot show how lucky they were.
        log_evidence_error=math.sqrt(max(relative_variance, 0.0) + (error**2 if is_rough else 0.0)),
        lost_draws=int(np.sum(~has_ended)),
    )


def extend(
    generations: Generations, weighing: Weighing, wanted_draws: int, most_runs: int, rng: np.random.Generator
) -> Generations:
    """Add a generation of at most ``most_runs``, by step 3 and the draws of step 1."""
    fitted = fit_mixture(weighing.z, weighing.clipped_weights, rng, weighing.least_gain) or generations.proposals[:1]
    draws = min(_next_runs(weighing, len(fitted.shares), wanted_draws), most_runs) - TRIALS
    proposal = next_proposal(fitted, weighing.z, weighing.weights, draws, with_sweeps=not generations.is_easy)
    best = weighing.z[weighing.log_likelihoods.argmax()]
    new = _generation(proposal, best, rng, follows_ceiling=weighing.is_at_ceiling)

    # The old draws gain the new proposal's density, and the new draws that of the old proposals.
    gains = np.concatenate([proposal.log_density(generations.z), generations.proposals.log_density(new.z)])
    joined = Generations.concatenate([generations, new])
    return replace(joined, log_proposals=np.logaddexp(joined.log_proposals, gains))


def _next_runs(weighing: Weighing, components: int, wanted_draws: int) -> int:
    """A generation is larger if it has several components to fit, or if many effective draws are lacking.

    It then about doubles the effective sample size, so the generations grow only as the logarithm of the draws.
    """
    runs = usual_runs(weighing.z.shape[1]) * min((components + 1) / 2, _MOST_GROWTH)
    if weighing.is_at_ceiling:
        lacking = wanted_draws - weighing.effective_sample_size
        runs = max(runs, min(lacking, weighing.effective_sample_size))
    return ROUND * math.ceil(runs / ROUND)


def _generation(proposal: Mixture, best: Array, rng: np.random.Generator, *, follows_ceiling: bool) -> Generations:
    """Draw a generation, whose filters have yet to run. Its replicates are at the z that is ``best`` so far."""
    largest = proposal.shares.argmax()
    line = transect(proposal.centres[largest], proposal.roots[largest], rng)
    z = proposal.draw(rng)
    return Generations(
        counts=proposal.shares,
        centres=proposal.centres,
        roots=proposal.roots,
        z=z,
        log_likelihoods=np.full(len(z), np.nan),
        log_proposals=proposal.log_density(z),
        sizes=np.array([len(z)]),
        follows_ceiling=np.array([follows_ceiling]),
        trials=np.vstack([np.tile(best, (REPLICATES, 1)), line])[None],
        trial_log_likelihoods=np.full((1, TRIALS), np.nan),
        checked=np.zeros(0, int),
    )
