"""Statistics over the repeats."""

import math
from typing import Any

import xarray as xr


def moments(values: xr.DataArray, over: str = "repeat") -> xr.Dataset:
    """Compute the ``count``, ``mean``, ``std`` and standard ``error`` of the mean, of the values that are not NaN."""
    count = values.count(over)
    mean = values.sum(over) / count.where(count > 0)
    variance = ((values - mean) ** 2).sum(over) / (count - 1).where(count > 1)
    std = variance**0.5
    return xr.Dataset({"count": count, "mean": mean, "std": std, "error": std / count**0.5})


def json_number(value: Any) -> float | None:
    """JSON has neither NaN nor infinity, so those become None."""
    return float(value) if math.isfinite(value) else None


def statistics_of(values: xr.DataArray) -> dict[str, Any]:
    """Return the :func:`moments` of one point as plain data, with their count as ``repeats``."""
    statistics = moments(values)
    numbers = {name: json_number(statistics[name]) for name in ("mean", "std", "error")}
    return {"repeats": int(statistics["count"]), **numbers}
