"""Numbers and points in words, as the terminal, the report and the live page all show them."""

import math
from typing import Any

import numpy as np

from nenkf_dask.experiment.document.paths import split_index

_MOST_ELEMENTS = 16  # A setting with more is summed up in one line.


def _decimals(spread: float | None) -> int | None:
    """Return the decimal places that show two digits of an uncertainty, or None if fixed places do not suit it."""
    if not spread:
        return None
    decimals = 1 - math.floor(math.log10(spread))
    return decimals if 0 <= decimals <= 8 else None


def rounded_like(spread: float | None, value: float) -> str:
    decimals = _decimals(spread)
    return f"{value:.6g}" if decimals is None else f"{value:.{decimals}f}"


def plus_minus(mean: float, spread: float | None) -> str:
    """Round to two digits of the uncertainty, as in ``2.214 ± 0.052``."""
    if not spread:
        return rounded_like(spread, mean)
    uncertainty = f"{spread:.3g}" if _decimals(spread) is None else rounded_like(spread, spread)
    return f"{rounded_like(spread, mean)} ± {uncertainty}"


def value_text(value: Any) -> str:
    """Spell a value as an experiment file does."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def point_text(point: dict[str, Any]) -> str:
    return ", ".join(f"{path} = {value_text(value)}" for path, value in point.items())


def score_text(statistics: dict[str, Any]) -> str:
    """Write a mean over the repeats with its standard error."""
    return plus_minus(statistics["mean"], statistics["error"]) if statistics["repeats"] else "none"


def interval_text(estimate: dict[str, Any]) -> str:
    """A strategy need not give an interval, and the text is then empty."""
    if None in estimate["interval"]:
        return ""
    return " to ".join(rounded_like(estimate["estimate_std"], end) for end in estimate["interval"])


def values_text(values: list[Any]) -> str:
    """Two numbers in the summary's ``as_good`` are the ends of a range."""
    are_numbers = not isinstance(values[0], str | bool)
    return (" to " if are_numbers else " or ").join(map(value_text, values))


def in_some_runs(flagged: np.ndarray) -> str:
    """Return the part of a warning that says how many of the runs (runs,) it is about. It is empty for a single run."""
    return "" if len(flagged) == 1 else f" in {flagged.sum():,} of {len(flagged):,} runs"


def split_off_maps(parameters: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the estimates to list one by one, and a sentence for each setting that has too many elements for that."""
    by_setting: dict[str, dict[str, Any]] = {}
    for path, estimate in parameters.items():
        by_setting.setdefault(split_index(path)[0], {})[path] = estimate
    listed: dict[str, Any] = {}
    sentences = []
    for setting, elements in by_setting.items():
        if len(elements) > _MOST_ELEMENTS:
            sentences.append(_map_text(setting, list(elements.values())))
        else:
            listed |= elements
    return listed, sentences


def _map_text(setting: str, estimates: list[dict[str, Any]]) -> str:
    means, spreads, truths = (
        np.array([each.get(key) for each in estimates], float) for key in ("mean", "estimate_std", "true")
    )
    text = (
        f"{setting} has {len(means):,} values from {means.min():.3g} to {means.max():.3g}, "
        f"with a mean of {means.mean():.3g} and spreads of about {np.median(spreads):.2g}"
    )
    if np.ptp(truths) > 0 and np.ptp(means) > 0:
        text += f"   (correlation with the truth {np.corrcoef(means, truths)[0, 1]:.2f})"
    return text
