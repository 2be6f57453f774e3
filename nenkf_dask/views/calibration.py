"""Warnings that a filter misjudges its own errors, or has assimilated values that cannot be right."""

import json
from typing import Any

import numpy as np
import xarray as xr

from nenkf_dask.experiment.document.paths import lookup
from nenkf_dask.store.status import Status
from nenkf_dask.views.wording import in_some_runs

# A filter that judges its errors rightly has a normalized innovation (the mean squared innovation over its predicted
# variance) of 1. A warning needs a value beyond one of these limits, and also farther from 1 than chance explains.
_TOO_SURE = 1.5
_TOO_UNSURE = 0.5
_CHANCE = 4.0  # Chance explains this many standard deviations.

# With a truth, the filter counts as lost if its squared rmse is more than _LOST times its squared spread, and beyond
# chance too. Errors last for many cycles, so far fewer of them count as independent than there are observed values.
_LOST = 4.0
_VALUES_PER_INDEPENDENT_ERROR = 50

_MOST_REJECTED = 0.1  # as a share of the observed values
_MEMORY = 0.25  # A lower autocorrelation of the innovations gets no warning, even beyond chance.

# Only exponential growth makes the last spread this many times the mean spread.
_GROWN = 4.0

# An observation is wild if it lies this many predicted standard deviations from the forecast. A Gaussian error gets
# that far twice in 10⁹ values.
_WILD = 6.0
_MOST_NAMED = 3  # A warning names at most this many wild observations.


def _chance_limit(count: np.ndarray, deviations: float) -> np.ndarray:
    """A quantile of the mean of ``count`` squared standard normal numbers (Wilson and Hilferty 1931)."""
    variance = 2 / (9 * np.maximum(count, 1))
    return (1 - variance + deviations * np.sqrt(variance)) ** 3


def _too_sure(runs: xr.Dataset) -> str:
    ratio = runs["normalized_innovation"].values
    rmse = runs["rmse"].values
    spread = runs["spread"].values
    count = runs["observation_count"].values
    surprised = ratio > np.maximum(_TOO_SURE, _chance_limit(count, _CHANCE))
    independent_errors = count / _VALUES_PER_INDEPENDENT_ERROR
    lost = rmse**2 > spread**2 * np.maximum(_LOST, _chance_limit(independent_errors, _CHANCE))
    if lost.any():
        evidence = f"its rmse is {rmse[lost].mean():.3g}, with a spread of only {spread[lost].mean():.3g}"
    elif surprised.any():
        evidence = f"its squared innovations are {ratio[surprised].mean():.3g} times as large as it predicts"
    else:
        return ""
    return (
        f"The filter is far too sure of itself{in_some_runs(surprised | lost)}: {evidence}. It may have lost the "
        "truth, and its scores and estimates should not be trusted. Try more noise, inflation or members, "
        "localization, or a larger observation error."
    )


def _too_unsure(runs: xr.Dataset) -> str:
    ratio = runs["normalized_innovation"].values
    unsure = ratio < np.minimum(_TOO_UNSURE, _chance_limit(runs["observation_count"].values, -_CHANCE))
    if not unsure.any():
        return ""
    return (
        f"The filter is far too unsure of itself{in_some_runs(unsure)}: its squared innovations are only "
        f"{ratio[unsure].mean():.2g} times as large as it predicts. Try less noise or inflation, or a smaller "
        "observation error."
    )


def _growing_spread(runs: xr.Dataset) -> str:
    final_spread = runs["final_spread"].values
    grown = final_spread > _GROWN * runs["spread"].values
    if not grown.any() or not _inflates(runs):
        return ""
    return (
        f"The spread is running away{in_some_runs(grown)}: it ends at {final_spread[grown].mean():.3g}, far above its "
        "mean. Inflation does that to a variable that the observations hardly constrain and the model does not damp. "
        "Lower the inflation or the localization's half-width, or use noise instead."
    )


def _many_rejected(runs: xr.Dataset) -> str:
    if "rejected" not in runs:
        return ""
    shares = (runs["rejected"] / (runs["rejected"] + runs["observation_count"])).values
    many = shares > _MOST_REJECTED
    if not many.any():
        return ""
    return (
        f"The filter rejected {shares[many].mean():.0%} of the observations{in_some_runs(many)}. One that has lost "
        "the truth rejects the very values that would bring it back. Raise observations.reject, noise or the errors."
    )


def autocorrelation(innovations: np.ndarray, lag: int) -> tuple[float, float]:
    """Of (cycles, observations), with NaN for gaps, and its standard error if they are independent.

    The mean is not taken out, so a lasting bias shows too.
    """
    products = innovations[lag:] * innovations[:-lag]
    pairs = np.isfinite(products).sum()
    if pairs == 0:
        return np.nan, np.nan
    return float(np.nanmean(products) / np.nanmean(innovations**2)), float(pairs**-0.5)


def _memory(runs: xr.Dataset) -> str:
    if "innovations" not in runs or runs.sizes["repeat"] == 0:
        return ""
    correlation, error = autocorrelation(runs["innovations"].isel(repeat=0).values, lag=1)
    if not abs(correlation) > max(_MEMORY, _CHANCE * error):
        return ""
    return (
        f"The innovations have a correlation of {correlation:.2f} from one time to the next, where a model that fits "
        "leaves none. The model lacks something, such as a trend, a cycle or a memory in its noise, and estimates "
        "made with it are less sure than they seem."
    )


def _wild_values(runs: xr.Dataset) -> str:
    if "wildest_innovation" not in runs:
        return ""
    innovations = runs["wildest_innovation"].values.ravel()
    cycles = runs["wildest_cycle"].values.ravel()
    columns = runs["wildest_column"].values.ravel()
    wild = np.flatnonzero(abs(innovations) > _WILD)
    # The repeats find the same observations, so each cycle and column is named only once.
    named: dict[tuple[int, int], str] = {}
    for entry in wild[np.argsort(-abs(innovations[wild]))]:
        place = (int(cycles[entry]), int(columns[entry]))
        named.setdefault(place, f"{_observation(runs, *place)} ({abs(innovations[entry]):.3g})")
    if not named:
        return ""
    return (
        "Some observations lie many predicted standard deviations from the forecast: "
        f"{'; '.join(list(named.values())[:_MOST_NAMED])}. They were assimilated, which also spoils the next "
        "forecasts. If one is a fill value, add it to observations.missing. observations.reject leaves out the others."
    )


def _observation(runs: xr.Dataset, cycle: int, column: int) -> str:
    """One observation in words, such as ``wave = 99 at 2020-01-02T06:00``."""
    when = f"time {runs['time'].values[cycle]:.10g}"
    if "date" in runs:
        when = str(np.datetime_as_string(runs["date"].values[cycle], unit="auto"))
    return f"{runs['column'].values[column]} = {runs['observations'][cycle, column].item():g} at {when}"


def calibration_warnings(point: xr.Dataset) -> list[str]:
    """The warnings about the runs of one grid point."""
    if "normalized_innovation" not in point:
        return []
    runs = point.isel(repeat=point["status"].values == Status.DONE)
    warnings = [
        _wild_values(runs),
        _too_sure(runs),
        _too_unsure(runs),
        _growing_spread(runs),
        _memory(runs),
        _many_rejected(runs),
    ]
    return [warning for warning in warnings if warning]


def old_inflation_warnings(dataset: xr.Dataset) -> list[str]:
    """A warning about runs from the first release, which also inflated what no observation touched.

    Such runs are recognized by having no normalized innovation.
    """
    old_runs = dataset["status"].values == Status.DONE
    if "normalized_innovation" in dataset:
        old_runs &= np.isnan(dataset["normalized_innovation"].values) & (dataset["observation_count"].values != 0)
    if not old_runs.any() or not _may_inflate_unobserved(dataset):
        return []
    return [
        f"{old_runs.sum():,} of the runs come from an earlier release, which also inflated variables and times that no "
        "observation reached. That may have spoilt them. Run the experiment again with --overwrite."
    ]


def _experiment(dataset: xr.Dataset) -> dict[str, Any]:
    return json.loads(dataset.attrs.get("experiment", "{}"))


def _is_varied(experiment: dict[str, Any], path: str) -> bool:
    """Whether a path is swept or estimated."""
    return path in experiment.get("grid", {}) or path in (lookup(experiment, "estimate.prior") or {})


def _inflates(dataset: xr.Dataset) -> bool:
    if "filter_inflation" in dataset.coords:
        return bool((dataset["filter_inflation"] != 1).any())
    experiment = _experiment(dataset)
    return _is_varied(experiment, "filter.inflation") or lookup(experiment, "filter.inflation") not in (None, 1)


def _may_inflate_unobserved(dataset: xr.Dataset) -> bool:
    """Whether the experiment has inflation, and also variables or times that no observation may reach."""
    experiment = _experiment(dataset)

    def is_set(path: str) -> bool:
        return _is_varied(experiment, path) or lookup(experiment, path) is not None

    if not _inflates(dataset):
        return False
    if "observations" not in dataset:
        return is_set("filter.localization") and is_set("observations.variables")
    missing = np.isnan(dataset["observations"].values)
    if is_set("filter.localization"):
        observed = set(dataset["observed_variable"].values.tolist())
        return bool(missing.any()) or len(observed) < experiment["model"]["size"]
    return bool(missing.all(axis=1).any())
