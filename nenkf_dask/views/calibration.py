"""Warnings that a filter misjudges its own errors, or has assimilated values that cannot be right."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from nenkf_dask.experiment.document.defaults import has_static_states, resamples
from nenkf_dask.experiment.document.paths import lookup
from nenkf_dask.store.status import Status
from nenkf_dask.views.peaks import is_atypical
from nenkf_dask.views.ranking import experiment_of, setting_at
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
_COLLAPSED = 1e-6  # An ensemble whose spread is below this share of its error has none.

_MOST_REJECTED = 0.1  # as a share of the observed values
_LEAST_AUTOCORRELATION = 0.25  # A lower autocorrelation of the innovations gets no warning, even beyond chance.

# Only exponential growth makes the last spread this many times the mean spread.
_GROWN = 4.0

# An observation is wild if it lies this many predicted standard deviations from the forecast. A Gaussian error gets
# that far twice in 10⁹ values.
_WILD = 6.0
_MOST_NAMED = 3  # A warning names at most this many wild observations.


def _chance_limit(count: np.ndarray, deviations: float) -> np.ndarray:
    """Return a quantile of the mean of ``count`` squared standard normal numbers (Wilson and Hilferty 1931)."""
    variance = 2 / (9 * np.maximum(count, 1))
    return (1 - variance + deviations * np.sqrt(variance)) ** 3


def _has_particles(runs: xr.Dataset) -> bool:
    return resamples(setting_at(runs, "filter.method"))


def _of_static_covariance(runs: xr.Dataset) -> str:
    if not has_static_states(setting_at(runs, "filter.method")):
        return ""
    return " Tune filter.static_scale and filter.static_weight first: near a weight of 1, the members hardly count."


def _too_sure(runs: xr.Dataset) -> Iterator[str]:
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
        return
    if (spread < _COLLAPSED * rmse).any():
        evidence += ". If it keeps its covariance apart from its members, as 3D-Var does, it has to return that too"
    remedy = "Try more noise, inflation or members, localization, or a larger observation error."
    if _has_particles(runs):
        remedy = "Try more noise or particles, or a distribution that scatters more."
    yield (
        f"The filter is far too sure of itself{in_some_runs(surprised | lost)}: {evidence}. It may have lost the "
        f"truth, and its scores and estimates should not be trusted. {remedy}{_of_static_covariance(runs)}"
    )


def _too_unsure(runs: xr.Dataset) -> Iterator[str]:
    ratio = runs["normalized_innovation"].values
    unsure = ratio < np.minimum(_TOO_UNSURE, _chance_limit(runs["observation_count"].values, -_CHANCE))
    if unsure.any():
        remedy = "less noise or inflation, or a smaller observation error"
        if _has_particles(runs):
            remedy = "less noise, or a distribution that scatters less"
        yield (
            f"The filter is far too unsure of itself{in_some_runs(unsure)}: its squared innovations are only "
            f"{ratio[unsure].mean():.2g} times as large as it predicts. Try {remedy}."
            f"{_of_static_covariance(runs)}"
        )


def _growing_spread(runs: xr.Dataset) -> Iterator[str]:
    final_spread = runs["final_spread"].values
    grown = final_spread > _GROWN * runs["spread"].values
    if grown.any() and inflates(runs):
        yield (
            f"The spread is running away{in_some_runs(grown)}: it ends at {final_spread[grown].mean():.3g}, far above "
            "its mean. Inflation does that to a variable that the observations hardly constrain and the model does "
            "not damp. Lower the inflation or the localization's half-width, or use noise instead."
        )


def _many_rejected(runs: xr.Dataset) -> Iterator[str]:
    if "rejected" not in runs:
        return
    shares = (runs["rejected"] / (runs["rejected"] + runs["observation_count"])).values
    many = shares > _MOST_REJECTED
    if not many.any():
        return
    yield (
        f"The filter rejected {shares[many].mean():.0%} of the observations{in_some_runs(many)}. One that has lost "
        "the truth rejects the very values that would bring it back. Raise observations.reject, noise or the errors."
    )


def autocorrelation(innovations: np.ndarray, lag: int) -> tuple[float, float]:
    """Return the autocorrelation, and its standard error if the innovations are independent.

    They are (cycles, observations), with NaN for gaps. The mean is not taken out, so a lasting bias shows too.
    """
    products = innovations[lag:] * innovations[:-lag]
    pairs = np.isfinite(products).sum()
    if pairs == 0:
        return np.nan, np.nan
    return float(np.nanmean(products) / np.nanmean(innovations**2)), float(pairs**-0.5)


def _autocorrelated(runs: xr.Dataset) -> Iterator[str]:
    if "innovations" not in runs or runs.sizes["repeat"] == 0:
        return
    correlation, error = autocorrelation(runs["innovations"].isel(repeat=0).values, lag=1)
    if abs(correlation) > max(_LEAST_AUTOCORRELATION, _CHANCE * error):
        yield (
            f"The innovations have a correlation of {correlation:.2f} from one time to the next, where a model that "
            "fits leaves none. The model lacks something, such as a trend, a cycle or autocorrelation in its noise, "
            "and estimates made with it are less sure than they seem."
        )


def _wild_values(runs: xr.Dataset) -> Iterator[str]:
    if "wildest_innovation" not in runs:
        return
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
        return
    others = "observations.reject leaves out the others."
    if _has_particles(runs):
        others = 'The others call for heavier tails, such as those of "student" or "negative-binomial".'
    yield (
        "Some observations lie many predicted standard deviations from the forecast: "
        f"{'; '.join(list(named.values())[:_MOST_NAMED])}. They were assimilated, which also spoils the next "
        f"forecasts. If one is a fill value, add it to observations.missing. {others}"
    )


def _observation(runs: xr.Dataset, cycle: int, column: int) -> str:
    """Name one observation, as in ``wave = 99 at 2020-01-02T06:00``."""
    when = f"time {runs['time'].values[cycle]:.10g}"
    if "date" in runs:
        when = str(np.datetime_as_string(runs["date"].values[cycle], unit="auto"))
    return f"{runs['column'].values[column]} = {runs['observations'][cycle, column].item():g} at {when}"


def calibration_warnings(point: xr.Dataset) -> Iterator[str]:
    """Check the runs of one point that are done. A run that lies off its posterior says nothing about the model."""
    if "normalized_innovation" not in point:
        return
    runs = point.isel(repeat=(point["status"].values == Status.DONE) & ~is_atypical(point))
    for check in (_wild_values, _too_sure, _too_unsure, _growing_spread, _autocorrelated, _many_rejected):
        yield from check(runs)


def is_varied(dataset: xr.Dataset, path: str) -> bool:
    """A path is varied if a grid sweeps it or it is estimated."""
    experiment = experiment_of(dataset)
    return path in experiment.get("grid", {}) or path in (lookup(experiment, "estimate.prior") or {})


def inflates(dataset: xr.Dataset) -> bool:
    if "filter_inflation" in dataset.coords:
        return bool((dataset["filter_inflation"] != 1).any())
    return is_varied(dataset, "filter.inflation") or setting_at(dataset, "filter.inflation") not in (None, 1)
