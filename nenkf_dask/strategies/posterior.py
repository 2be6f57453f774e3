"""The posterior of θ from whole filter runs, by adaptive multiple importance sampling (Cornuet et al. 2012).

One run gives the log-likelihood log L at one θ. The sampler works in coordinates z in which the prior p is N(0, I).

1. Draw a *generation* of points from a proposal q_g, and run a filter at each. Its end is the barrier.
2. Weigh all the points so far, against the mixture of all the proposals so far:

       w = p(z) L(z)^β / mean_g q_g(z)

   The *tempering* β is the largest that leaves an effective sample size of a quarter of a generation, up to 1.
3. Fit the next proposal to the weighted mean and covariance.

It has converged when β is 1 and the effective sample size is large enough. The mean of w is then the evidence.

If log L has a :mod:`roughness <nenkf_dask.strategies.roughness>` r over 2, β stops at 2 / r. Differences of log L
that are smaller than its Monte Carlo error then count for little, and the posterior is about 1 / √β times as wide.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.errors import InputError
from nenkf_dask.estimators.diagnostics import diagnose_posterior
from nenkf_dask.estimators.interface import INTERVAL
from nenkf_dask.methods.declarations import POSITIVE, DataMargin, Interval, Option, Output
from nenkf_dask.strategies import importance
from nenkf_dask.strategies.importance import Proposal
from nenkf_dask.strategies.interface import Budget, Conclusion, Problem, Request, Scores, Strategy
from nenkf_dask.strategies.roughness import REPLICATES, TRANSECT_POINTS, roughness, transect

TOLERATED_ROUGHNESS = 2.0
_DRAWS_PER_PARAMETER = 40
# By default the sampler may take this many generations to find the posterior, and then this many runs for each draw.
_SEARCHING_GENERATIONS = 40
_RUNS_PER_DRAW = 10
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
    def effective_sample_size(self) -> float:
        return importance.effective_sample_size(self.weights)

    def has_converged(self, wanted_draws: int) -> bool:
        return self.is_at_ceiling and self.effective_sample_size >= wanted_draws


def start(problem: Problem) -> Generations:
    """Draw the first generation, around the prior."""
    centre = np.zeros(problem.parameters)
    return _generation(Proposal(centre, np.eye(problem.parameters)), centre, problem.generator(0))


def ask(problem: Problem, generations: Generations) -> Request:
    """Ask for the last generation's runs. All but the replicates have common random numbers."""
    count, runs = generations.log_likelihoods.shape
    streams = np.zeros(runs, int)
    streams[_REPLICATES] = 1 + REPLICATES * (count - 1) + np.arange(REPLICATES)
    return Request(problem.theta(generations.points[-1]), streams)


def tell(problem: Problem, generations: Generations, scores: Scores) -> Conclusion:
    """Weigh all the draws so far, and then either add a generation or answer."""
    generations.log_likelihoods[-1] = scores["log_likelihood"]
    weighing = weigh(generations)
    if weighing is None:
        return Conclusion()
    count = len(generations.points)
    rng = problem.generator(count)
    theta = problem.theta(weighing.z)
    mean, covariance = importance.mean_and_covariance(theta, weighing.weights)
    std = np.sqrt(np.diag(covariance))
    history = {
        "generation_mean": mean,
        "generation_std": std,
        "generation_tempering": weighing.tempering,
        "generation_effective_draws": weighing.effective_sample_size,
    }
    if not weighing.has_converged(problem.options["draws"]) and count < budget(problem).generations:
        return Conclusion(state=extend(generations, weighing, rng), history=history)
    answer = _answer(problem, weighing, theta, rng)
    answer["estimate"] = mean
    answer["estimate_std"] = std
    answer["filter_runs"] = generations.log_likelihoods.size + 1  # One more is at the posterior mean.
    return Conclusion(answer=answer, history=history)


def weigh(generations: Generations) -> Weighing | None:
    """This is step 2. There is nothing to weigh if every draw was lost."""
    of_draws = generations.log_likelihoods[:, _DRAWS]
    has_ended = np.isfinite(of_draws)
    if not has_ended.any():
        return None
    log_likelihoods = of_draws[has_ended]
    z = generations.points[:, _DRAWS][has_ended]
    proposals = Proposal(generations.centres, generations.roots)
    log_ratio = importance.log_standard_normal_density(z) - importance.log_mixture_density(proposals, z)

    # The first generations cover a far wider region than the posterior's, so only the later half measures roughness.
    later = generations.log_likelihoods[len(of_draws) // 2 :]
    error = roughness(later[:, _TRANSECT], later[:, _REPLICATES])
    ceiling = TOLERATED_ROUGHNESS / error if error > TOLERATED_ROUGHNESS else 1.0
    quarter_of_a_generation = of_draws.shape[1] / 4
    for tempering in ceiling * _TEMPERINGS:
        weights = importance.normalized(log_ratio + tempering * (log_likelihoods - log_likelihoods.max()))
        if importance.effective_sample_size(weights) >= quarter_of_a_generation:
            break

    # A lost draw counts in this mean, with a likelihood of 0.
    log_evidence = np.logaddexp.reduce(log_ratio + log_likelihoods) - math.log(of_draws.size)
    return Weighing(
        z=z,
        log_likelihoods=log_likelihoods,
        weights=weights,
        tempering=tempering,
        roughness=error,
        is_at_ceiling=tempering == ceiling,
        log_evidence=log_evidence,
        lost_draws=int(np.sum(~has_ended)),
    )


def extend(generations: Generations, weighing: Weighing, rng: np.random.Generator) -> Generations:
    """Add a generation, by step 3 and the draws of step 1."""
    mean, covariance = importance.mean_and_covariance(weighing.z, weighing.weights)
    # The last proposal counts as one more draw, so that a few surviving draws cannot make the next one singular.
    last_root = generations.roots[-1]
    share = 1 / (1 + weighing.effective_sample_size)
    covariance = (1 - share) * covariance + share * last_root @ last_root.T
    proposal = Proposal(mean, np.linalg.cholesky(covariance))
    best = weighing.z[weighing.log_likelihoods.argmax()]
    return Generations.concatenate([generations, _generation(proposal, best, rng)])


def _runs_per_generation(parameters: int) -> int:
    return _DRAWS_PER_PARAMETER * max(parameters, 2) + REPLICATES + TRANSECT_POINTS


def _generation(proposal: Proposal, best: Array, rng: np.random.Generator) -> Generations:
    """Draw a generation, whose filters have yet to run."""
    parameters = len(proposal.centre)
    points = np.empty((_runs_per_generation(parameters), parameters))
    points[_REPLICATES] = best
    points[_TRANSECT] = transect(proposal, rng)
    points[_DRAWS] = proposal.draw(rng, len(points[_DRAWS]))
    return Generations(proposal.centre, proposal.root, points, np.full(len(points), np.nan))[None]


def _answer(problem: Problem, weighing: Weighing, theta: Array, rng: np.random.Generator) -> dict[str, Any]:
    """Describe the posterior of the last weights. ``theta`` is (draws, parameters), in the parameters' own units."""
    prior = problem.prior
    draws = problem.options["draws"]
    lower, upper = np.quantile(theta, INTERVAL, axis=0, weights=weighing.weights, method="inverted_cdf")
    chosen = importance.resample(weighing.weights, rng, draws)
    return {
        "estimate_lower": lower,
        "estimate_upper": upper,
        "posterior": theta[chosen],
        "prior": prior.natural(prior.evenly_spread(rng, draws)),
        "diagnostics": diagnose_posterior(weighing.z[chosen], prior),
        "log_evidence": weighing.log_evidence,
        "effective_draws": weighing.effective_sample_size,
        "converged": weighing.has_converged(draws),
        "roughness": weighing.roughness,
        "typical_log_likelihood": weighing.weights @ weighing.log_likelihoods,
        "lost_draws": weighing.lost_draws,
    }


def most_runs(problem: Problem) -> int:
    default = _SEARCHING_GENERATIONS * _runs_per_generation(problem.parameters)
    return problem.options.get("max_runs", default + _RUNS_PER_DRAW * problem.options["draws"])


def budget(problem: Problem) -> Budget:
    draws = problem.options["draws"]
    runs = _runs_per_generation(problem.parameters)
    max_runs = most_runs(problem)
    if max_runs < runs + draws:
        raise InputError(
            f"estimate.max_runs = {max_runs:,} cannot give an effective sample size of {draws:,}. Raise it to well "
            f"over {runs + draws:,}, or lower estimate.draws.",
            key="estimate.max_runs",
        )
    searching = (2 + problem.parameters) * runs
    return Budget(
        runs_per_generation=runs,
        generations=(max_runs - 1) // runs,  # One more run is at the posterior mean.
        expected_runs=min(searching + draws * 3 // 2, max_runs),
        draws=draws,
    )


POSTERIOR = Strategy(
    name="posterior",
    state_type=Generations,
    start=start,
    ask=ask,
    tell=tell,
    budget=budget,
    options=(
        Option("draws", int, Interval(20, 100_000, closed_below=True, closed_above=True), default=400),
        Option("max_runs", int, POSITIVE),
    ),
    outputs=(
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
        Output("effective_draws", "effective sample size of the weighted draws"),
        Output("converged", "1 if the sampler reached the posterior and its effective sample size", dtype=np.int8),
        Output("roughness", "standard deviation of the log-likelihood about a smooth function"),
        Output("typical_log_likelihood", "posterior mean of the log-likelihood"),
        Output("filter_runs", "whole filter runs that the sampler took", dtype=np.int32),
        Output("lost_draws", "draws whose filter diverged or failed", dtype=np.int32),
        Output("generation_mean", "weighted mean after each generation", ("generation", "parameter")),
        Output("generation_std", "weighted standard deviation after each generation", ("generation", "parameter")),
        Output("generation_tempering", "power of the likelihood after each generation", ("generation",)),
        Output("generation_effective_draws", "effective draws after each generation", ("generation",)),
    ),
)
