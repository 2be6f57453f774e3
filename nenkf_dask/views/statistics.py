"""Numbers over the repeats of one point, as plain data for JSON."""

import math
from typing import Any

import xarray as xr
from scipy.special import stdtrit

from nenkf_dask.views.ranking import over_repeats


def json_number(value: Any) -> float | None:
    """JSON has neither NaN nor infinity, so those become None."""
    return float(value) if math.isfinite(value) else None


def student_95(freedom: int) -> float:
    """How many standard errors a 95% interval reaches to either side."""
    return float(stdtrit(freedom, 0.975))


def statistics_of(values: xr.DataArray) -> dict[str, Any]:
    """How many ``repeats`` are not NaN, with their ``mean``, ``std`` and the standard ``error`` of the mean."""
    statistics = over_repeats(values)
    numbers = {name: json_number(statistics[name]) for name in ("mean", "std", "error")}
    return {"repeats": int(statistics["count"]), **numbers}
