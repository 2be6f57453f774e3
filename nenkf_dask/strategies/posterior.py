"""The posterior of θ from whole filter runs, by the :mod:`sampler <nenkf_dask.strategies.sampler>`.

It adds generations until the sampler has converged or ``max_runs`` is used up. It then runs some draws again to
:mod:`check the ensemble's size <nenkf_dask.strategies.ensemble_size>`, and describes the weighted draws.

The store's scores come from one more run at the posterior mean. Where there are several :mod:`peaks
<nenkf_dask.strategies.peaks>`, or the mean lies off a curved ridge, that run is at the draw of the highest likelihood.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.estimators.diagnostics import diagnose_posterior
from nenkf_dask.estimators.interface import INTERVAL
from nenkf_dask.methods.declarations import POSITIVE, DataMargin, Interval, Option, Output
from nenkf_dask.strategies import ensemble_size, importance, sampler
from nenkf_dask.strategies.interface import Budget, Conclusion, Problem, Request, Scores, Strategy
from nenkf_dask.strategies.mixture import fit_mixture
from nenkf_dask.strategies.peaks import lies_off, peaks_of
from nenkf_dask.strategies.roughness import REPLICATES
from nenkf_dask.strategies.sampler import Generations, Weighing

# By default the sampler may take so many usual generations to find the posterior, and then so many runs a draw.
_SEARCHING_GENERATIONS = 100
_RUNS_PER_DRAW = 10
_MOST_FOR_THE_CHECK = 0.2  # of max_runs


def start(problem: Problem) -> Generations:
    return sampler.first_generation(problem.parameters, _sampling_runs(problem), problem.generator(0))


def ask(problem: Problem, generations: Generations) -> Request:
    """Ask for the last generation's runs, or the check's.

    All but the replicates have common random numbers, unless the likelihood is unbiased only without them.
    """
    if generations.checked.size:
        return Request(problem.theta(generations.z[generations.checked]), enlargement=ensemble_size.ENLARGEMENT)
    z = generations.last_points
    if problem.is_unbiased:
        return Request(problem.theta(z), streams=generations.runs - np.arange(len(z)))
    streams = np.zeros(len(z), int)
    streams[:REPLICATES] = 1 + REPLICATES * (len(generations.sizes) - 1) + np.arange(REPLICATES)
    return Request(problem.theta(z), streams)


def tell(problem: Problem, generations: Generations, scores: Scores) -> Conclusion:
    """Weigh all the draws so far, and then add a generation, begin the check, or answer."""
    if generations.checked.size:
        return _conclusion(problem, generations, scores["log_likelihood"])
    generations.record(scores["log_likelihood"])
    weighing = sampler.weigh(generations, problem.is_unbiased)
    if weighing is None:
        return Conclusion()
    count = len(generations.sizes)
    rng = problem.generator(count)
    mean, covariance = importance.mean_and_covariance(problem.theta(weighing.z), weighing.weights)
    history = {
        "generation_mean": mean,
        "generation_std": np.sqrt(np.diag(covariance)),
        "generation_tempering": weighing.tempering,
        "generation_effective_draws": weighing.effective_sample_size,
    }
    draws = problem.options["draws"]
    runs_left = _sampling_runs(problem) - generations.runs
    generations_left = budget(problem).generations - count - 1  # The check takes one too.
    if runs_left < 0 or generations_left < 0:  # A checkpoint of version 0.1 may have left no room for the check.
        return replace(_conclusion(problem, generations, np.zeros(0)), history=history)
    if runs_left >= sampler.ROUND and generations_left > 0 and not weighing.has_converged(draws):
        return Conclusion(state=sampler.extend(generations, weighing, draws, runs_left, rng), history=history)
    if problem.is_unbiased:  # More members would not move the mean.
        return replace(_conclusion(problem, generations, np.zeros(0)), history=history)
    checked = np.unique(generations.weighed_rows[importance.resample(weighing.weights, rng, _checking_runs(problem))])
    return Conclusion(state=replace(generations, checked=checked), history=history)


def _conclusion(problem: Problem, generations: Generations, with_more_members: Array) -> Conclusion:
    """Answer, given the log-likelihoods (checked draws,) of the larger ensemble."""
    weighing = sampler.weigh(generations, problem.is_unbiased)
    assert weighing is not None
    theta = problem.theta(weighing.z)
    mean, covariance = importance.mean_and_covariance(theta, weighing.weights)
    changes = with_more_members - generations.log_likelihoods[generations.checked]
    checked_theta = problem.theta(generations.z[generations.checked])
    effect = ensemble_size.ensemble_effect(checked_theta, changes, mean, covariance, weighing.tempering)

    rng = problem.generator(len(generations.sizes) + 1)
    peak, is_mean_off = _shape(weighing, theta, rng)
    if not weighing.has_converged(problem.options["draws"]):
        peak[:] = 0
    shifts = [effect.shift]
    checked_peak = peak[np.searchsorted(generations.weighed_rows, generations.checked)]
    for number in np.unique(checked_peak) if peak.any() else ():
        weights = weighing.weights * (peak == number)
        moments = importance.mean_and_covariance(theta, weights / weights.sum())
        own = checked_peak == number
        of_peak = ensemble_size.ensemble_effect(checked_theta[own], changes[own], *moments, weighing.tempering)
        shifts.append(of_peak.shift)

    answer = _description(problem, weighing, theta, peak, is_mean_off, rng)
    answer["estimate"] = mean
    answer["estimate_std"] = np.sqrt(np.diag(covariance))
    answer["ensemble_shift"] = np.zeros(len(mean)) if problem.is_unbiased else ensemble_size.largest_shift(shifts)
    answer["log_evidence_error"] = math.hypot(weighing.log_evidence_error, np.nan_to_num(effect.evidence_error))
    answer["filter_runs"] = generations.runs + len(changes) + 1  # The last one gives the store's scores.
    return Conclusion(answer=answer, scored_at=answer.get("best_draw"))


def _description(
    problem: Problem, weighing: Weighing, theta: Array, peak: Array, is_mean_off: bool, rng: np.random.Generator
) -> dict[str, Any]:
    """Describe the posterior of the last weights. ``theta`` is (draws, parameters), in the parameters' own units."""
    prior = problem.prior
    draws = problem.options["draws"]
    lower, upper = np.quantile(theta, INTERVAL, axis=0, weights=weighing.weights, method="inverted_cdf")
    by_peak = np.argsort(peak, kind="stable")  # In this order, each peak gets its share of the draws to within one.
    chosen = by_peak[importance.resample(weighing.weights[by_peak], rng, draws)]
    answer = {
        "estimate_lower": lower,
        "estimate_upper": upper,
        "posterior": theta[chosen],
        "peak": peak[chosen],
        "prior": prior.natural(prior.evenly_spread(rng, draws)),
        "diagnostics": diagnose_posterior(weighing.z[chosen[peak[chosen] == 0]], prior),  # of the largest peak
        "log_evidence": weighing.log_evidence,
        "effective_draws": weighing.effective_sample_size,
        "converged": weighing.has_converged(draws),
        "roughness": weighing.roughness,
        "typical_log_likelihood": weighing.weights @ weighing.log_likelihoods,
        "lost_draws": weighing.lost_draws,
    }
    if is_mean_off:
        answer["best_draw"] = theta[chosen[weighing.log_likelihoods[chosen].argmax()]]
    return answer


def _shape(weighing: Weighing, theta: Array, rng: np.random.Generator) -> tuple[Array, bool]:
    """Return each draw's peak (draws,), and whether the mean of θ fails to stand for the posterior."""
    z = weighing.z
    mixture = fit_mixture(z, weighing.clipped_weights, rng, weighing.least_gain)
    if mixture is None:
        return np.zeros(len(z), int), False
    peak = peaks_of(mixture, z, weighing.weights)
    # Each parameter rises with its own z, so the draws are a table from which to read the z of the mean.
    tables = zip(weighing.weights @ theta, np.sort(theta, axis=0).T, np.sort(z, axis=0).T, strict=True)
    z_of_mean = np.array([np.interp(mean, values, scores) for mean, values, scores in tables])
    return peak, bool(peak.any()) or lies_off(z_of_mean, mixture, z, weighing.weights)


def most_runs(problem: Problem) -> int:
    default = _SEARCHING_GENERATIONS * sampler.usual_runs(problem.parameters)
    return problem.options.get("max_runs", default + _RUNS_PER_DRAW * problem.options["draws"])


def _checking_runs(problem: Problem) -> int:
    if problem.is_unbiased:
        return 0
    return min(ensemble_size.draws_to_check(problem.parameters), int(_MOST_FOR_THE_CHECK * most_runs(problem)))


def _sampling_runs(problem: Problem) -> int:
    """The sampler may take what the check and the last run leave of ``max_runs``."""
    return most_runs(problem) - _checking_runs(problem) - 1


def budget(problem: Problem) -> Budget:
    draws = problem.options["draws"]
    runs = sampler.usual_runs(problem.parameters)
    max_runs = most_runs(problem)
    fewest = runs - sampler.ROUND + draws
    if max_runs < fewest:
        raise InputError(
            f"estimate.max_runs = {max_runs:,} cannot give an effective sample size of {draws:,}. Raise it to well "
            f"over {fewest:,}, or lower estimate.draws.",
            key="estimate.max_runs",
        )
    searching = problem.parameters * runs
    return Budget(
        runs_per_generation=runs,
        generations=math.ceil(max_runs / runs) + 1,
        expected_runs=min(searching + draws * 3 // 2 + _checking_runs(problem), max_runs),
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
        Output("peak", "peak of each draw, from 0 for that with the most mass", ("draw",), dtype=np.int8),
        Output("best_draw", "where the scores were computed, if not at the posterior mean", ("parameter",)),
        Output("prior", "draws from the prior", ("draw", "parameter")),
        Output(
            "log_evidence",
            "logarithm of the prior's mean of the likelihood",
            in_summary=True,
            better="higher",
            margin=DataMargin(lambda tuned: 3.0, "log_evidence_error"),  # 3 makes a model 20 times as probable.
            label="log-evidence",
            is_sum=True,
        ),
        Output("log_evidence_error", "error of the log-evidence, from the sampler and from the ensemble's size"),
        Output("ensemble_shift", "how far four times the members move the mean, over estimate_std", ("parameter",)),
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
