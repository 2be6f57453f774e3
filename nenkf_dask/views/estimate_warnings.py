"""The warnings that cast doubt on an estimate or on its interval."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.estimators.diagnostics import WORDINGS, Diagnosis
from nenkf_dask.experiment.document.paths import changed, lookup
from nenkf_dask.store.status import Status
from nenkf_dask.strategies.roughness import TOLERATED_ROUGHNESS
from nenkf_dask.views.drift import keeps_moving
from nenkf_dask.views.ensemble_size import ensemble_size_warnings
from nenkf_dask.views.failed_runs import failed_filters
from nenkf_dask.views.particles import has_particles, noisy_likelihood_warning
from nenkf_dask.views.peaks import is_at_best_draw, is_atypical, peak_counts
from nenkf_dask.views.ranking import experiment_of, is_twin, setting_of_runs, varied_paths
from nenkf_dask.views.recommendation import MANY_PARAMETERS, SHORT_RECORD, noise_advice
from nenkf_dask.views.wording import in_some_runs

Entries = list[dict[str, Any]]  # the summary's estimates, by point

_CHANCE_IN_A_MAP = 0.02  # Among very many parameters, a diagnostic is raised for up to this share by chance.
_MOST_NAMED = 8
_WIDE_PROBE = 0.2  # of an estimate
_MANY_STDS = 8
_FEWEST_REPEATS = 4  # Fewer say too little about their own standard deviation.
_TO_FOLLOW_A_CHANGE = (
    "It moved faster in the second half of the run than before, so the true value seems to change with time, and the "
    "estimate is an average that held at no time. Set estimate.drift, such as 0.05, to follow it."
)


def estimate_warnings(dataset: xr.Dataset, entries: Entries) -> list[str]:
    warnings = [*_of_diagnostics(dataset, entries), *_of_disagreement(dataset, entries)]
    if any(entry.keys().isdisjoint(("sampler", "strategy")) and _finished_runs(entry) for entry in entries):
        warnings += [*_of_nested_filters(dataset), *_of_wide_probes(dataset)]
    if "posterior" in dataset:
        warnings += _of_posteriors(dataset)
    return warnings


def _pointer_to_posterior(dataset: xr.Dataset, parameters: int) -> str:
    """This ends a warning about the nested filters. The posterior takes neither a map nor parameters that drift."""
    drifts = lookup(experiment_of(dataset), "estimate.drift") or "estimate.drift" in varied_paths(dataset)
    if drifts or parameters > MANY_PARAMETERS:
        return ""
    return ' estimate.method = "posterior" does not have this fault.'


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _finished_runs(entry: dict[str, Any]) -> int:
    """Count a point's runs that are done. Those in which a parameter ran away are not among its ``repeats``."""
    parameters = entry["parameters"].values()
    return max(parameter["repeats"] + parameter["diagnostics"].get("ran away", 0) for parameter in parameters)


def _of_diagnostics(dataset: xr.Dataset, entries: Entries) -> Iterator[str]:
    """Name the parameters that each of the estimator's diagnostics was raised for."""
    runs = sum(map(_finished_runs, entries))
    parameters = len(entries[0]["parameters"])
    for flag, wording in WORDINGS.items():
        named = []
        for path in entries[0]["parameters"]:
            flagged = sum(entry["parameters"][path]["diagnostics"].get(wording.words, 0) for entry in entries)
            if flagged:
                named.append(f"{path} ({flagged} of {runs} runs)")
        is_chance = flag != Diagnosis.RUNAWAY and len(named) <= _CHANCE_IN_A_MAP * parameters
        if named and not is_chance:
            pointer = _pointer_to_posterior(dataset, parameters) if wording.is_cured_by_posterior else ""
            is_changing = flag == Diagnosis.DRIFTING and "theta" in dataset and keeps_moving(dataset)
            advice = _TO_FOLLOW_A_CHANGE if is_changing else wording.advice + pointer
            yield f"{wording.words.capitalize()}: {_listed(named)}. {advice}"


def _of_disagreement(dataset: xr.Dataset, entries: Entries) -> Iterator[str]:
    """Repeats on the same data should agree far within the interval, and those on different data about within it."""
    limit = 2.5 if is_twin(dataset) else 0.5
    paths = {
        path: None
        for entry in entries
        for path, estimate in entry["parameters"].items()
        if estimate["repeats"] >= _FEWEST_REPEATS and estimate["std"] > limit * (estimate["estimate_std"] or np.inf)
    }
    if paths:
        has_advice = noise_advice(experiment_of(dataset), varied_paths(dataset))
        remedy = "follow the advice on correlated noise" if has_advice else "raise filter.members"
        yield (
            f"The repeats differ more than the interval allows for in {_listed(list(paths))}, so the interval is too "
            f"narrow. Widen it by the standard deviation of the repeats, or {remedy}."
        )


def _of_nested_filters(dataset: xr.Dataset) -> Iterator[str]:
    experiment = experiment_of(dataset)
    cycles = int(dataset["cycles"].min()) if "cycles" in dataset.coords else experiment["cycles"]
    pointer = _pointer_to_posterior(dataset, dataset.sizes["parameter"])
    if cycles <= SHORT_RECORD:
        yield (
            f"The record is too short for the nested filters: one pass through {cycles:,} times leaves the estimate "
            f"biased, and its interval too narrow.{pointer}"
        )
    elif "noise" not in experiment and not any(path.startswith("noise.") for path in dataset["parameter"].values):
        yield f"Without noise in the model, the nested filters' intervals are often far too narrow.{pointer}"


def _of_wide_probes(dataset: xr.Dataset) -> Iterator[str]:
    """The method ``likelihood`` takes the predictions to be linear in θ, over the distance between its probes."""
    table = experiment_of(dataset)["estimate"]
    if table.get("method") != "likelihood" or "probe" not in table:
        return
    runs = dataset["status"].dims
    distance = table["probe"] * dataset["theta"].isel(outer_cycle=0, drop=True).std("member")
    is_wide = (distance > _WIDE_PROBE * abs(dataset["estimate"])) & (distance > _MANY_STDS * dataset["estimate_std"])
    paths = dataset["parameter"].values[(is_wide & (dataset["status"] == Status.DONE)).any(runs).values].tolist()
    if paths:
        yield (
            f"The prior of {_listed(paths)} is so wide that it may bias the estimate by several of its standard "
            "deviations, since the inner filters stay a fixed part of that width apart. Run it again with a prior "
            f"around this estimate, or with a smaller estimate.probe.{_pointer_to_posterior(dataset, len(paths))}"
        )


def _of_posteriors(dataset: xr.Dataset) -> Iterator[str]:
    """Check the runs that are done at every point, since their evidence ranks the points."""
    is_posterior = (dataset["status"].values == Status.DONE) & (dataset["filter_runs"].values > 0)

    def values(name: str) -> np.ndarray:
        return dataset[name].values[is_posterior]

    unconverged = values("converged") == 0
    if unconverged.any():
        yield (
            f"The sampler has not converged{in_some_runs(unconverged)}: it stopped at estimate.max_runs, after "
            f"{values('filter_runs')[unconverged].max():,} filter runs, with an effective sample size as low as "
            f"{values('effective_draws')[unconverged].min():.0f}. Do not trust the estimate or the "
            "evidence. Raise estimate.max_runs, narrow the priors, or estimate fewer parameters."
        )

    yield from ensemble_size_warnings(dataset, is_posterior)

    experiment = experiment_of(dataset)
    is_left_out = ~setting_of_runs(dataset, "filter.update_noise").astype(bool) & ~has_particles(dataset)
    without_update = changed(experiment, {"filter.update_noise": False})
    others = [path for path in varied_paths(dataset) if path != "filter.update_noise"]
    if is_left_out[is_posterior].any() and noise_advice(without_update, others):
        yield (
            f"The analysis leaves out a noise that is correlated in time{in_some_runs(is_left_out[is_posterior])}, so "
            "this filter's likelihood is not the model's. No number of members removes that bias. It takes "
            'filter.update_noise = true, together with noise.sampling = "exact".'
        )

    roughness = values("roughness")
    is_unbiased = has_particles(dataset)[is_posterior]
    particles = setting_of_runs(dataset, "filter.members")[is_posterior]
    consequence = "so a few lucky runs make the posterior and its evidence"
    yield from noisy_likelihood_warning(np.where(is_unbiased, roughness, 0.0), particles, consequence)
    rough = (roughness > TOLERATED_ROUGHNESS) & ~is_unbiased
    if rough.any():
        typical = np.median(roughness[rough])
        yield (
            f"The log-likelihood is rough{in_some_runs(rough)}: its standard deviation between neighbouring values is "
            f"about {typical:.2g}, as happens in a chaotic model without noise or with too few members. The posterior "
            f"was made about {np.sqrt(typical / TOLERATED_ROUGHNESS):.2g} times as wide to allow for that, so its "
            "interval is only approximate, and log_evidence is uncertain by several such standard deviations. More "
            "members make it smoother."
        )

    # A posterior with failures has a warning of its own, and its retry will tell which draws diverge.
    lost = np.where(failed_filters(dataset)[is_posterior], 0, values("lost_draws"))
    if lost.any():
        yield (
            f"{lost.sum():,} draws diverged or failed, among {values('filter_runs').sum():,} filter runs, and were "
            f"given no weight. That is right only if their values are impossible. {values('reason')[lost.argmax()]}"
        )

    has_peaks = peak_counts(dataset)[is_posterior] > 1
    if has_peaks.any():
        yield (
            f"The posterior has several peaks{in_some_runs(has_peaks)}, and its mean and interval describe none of "
            "them. Publish the peaks or the draws, or choose one peak with the prior's bounds. The scores are those of "
            "the best draw."
        )

    is_curved = is_at_best_draw(dataset)[is_posterior] & ~has_peaks & ~unconverged
    if is_curved.any():
        yield (
            f"The posterior mean lies off the draws{in_some_runs(is_curved)}, as it does where the data fix only a "
            "combination of the parameters. Each interval holds, but the means do not fit the data together: see the "
            "report's figures, and publish the draws. The scores are those of the best draw."
        )

    atypical = is_atypical(dataset)[is_posterior]
    if atypical.any():
        yield (
            f"The filter at the posterior mean does much worse than at the draws{in_some_runs(atypical)}, so the "
            "mean and the scores there do not stand for the posterior. It may be curved or have several peaks: see the "
            "report's figures, and publish the draws."
        )
