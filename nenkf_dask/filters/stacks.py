"""A stacked call of a filter stands in for a call for each patch, and has to give what those give."""

from nenkf_dask.arrays import Array
from nenkf_dask.filters.divergence import has_blown_up
from nenkf_dask.methods.calls import ReturnError

_OF_SPREAD = 1e-6  # The two may differ by this share of a variable's spread,
_OF_VALUE = 1e-11  # and by this share of its size, for members that all but agree.


def require_same(stacked: Array, alone: Array) -> None:
    """Raise ReturnError unless two analyses (members, size) agree to within rounding, or have both blown up."""
    if has_blown_up(stacked) and has_blown_up(alone):
        return
    difference = abs(stacked - alone)
    tolerance = _OF_SPREAD * alone.std(axis=0) + _OF_VALUE * abs(alone).max(axis=0)
    if not (difference <= tolerance).all():
        raise ReturnError(
            f"In a stack, a patch's analysis differs by {difference.max():.2g} from that of a call of its own. Count "
            "the axes from the end, as in mean(axis=-2), and draw random numbers for the last two axes alone. Or "
            "remove the filter's attribute stacked."
        )
