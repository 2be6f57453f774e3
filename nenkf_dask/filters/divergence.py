"""Tell whether an ensemble has blown up, and where."""

import numpy as np

from nenkf_dask.arrays import Array

_LARGEST = 1e150  # Beyond it, a square would overflow.
_MOST_NAMED = 3


def has_blown_up(ensemble: Array) -> bool:
    """Tell whether an ensemble holds NaN, or numbers too large to compute with."""
    return not (ensemble.min(initial=0.0) > -_LARGEST and ensemble.max(initial=0.0) < _LARGEST)


def blown_up_variables(ensemble: Array) -> str:
    """Name the variables of ``ensemble`` (members, variables) that are not finite, or else the largest one."""
    broken = np.flatnonzero(~np.isfinite(ensemble).all(axis=0))
    if len(broken) == 0:
        magnitudes = abs(ensemble).max(axis=0)
        return f"variable {magnitudes.argmax()}, which reached {magnitudes.max():.2g}"
    if len(broken) == 1:
        return f"variable {broken[0]}"
    if len(broken) == ensemble.shape[1]:
        return f"all {len(broken):,} variables"
    named = ", ".join(map(str, broken[:_MOST_NAMED]))
    if len(broken) > _MOST_NAMED:
        return f"variables {named} and {len(broken) - _MOST_NAMED:,} more"
    return f"variables {named}"
