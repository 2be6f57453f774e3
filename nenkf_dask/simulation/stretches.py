"""Run some cycles for about so many seconds, a stretch at a time. Where the cuts fall changes no result."""

import time
from collections.abc import Iterator

from nenkf_dask import children

_FIRST_SECONDS = 0.25  # of the first stretch, if its pace can be guessed
_LONGEST_SECONDS = 1.0
_MOST_GROWTH = 4  # The first cycles may be far cheaper than the later ones.


def stretches(cycles: range, seconds: float, guess: float | None = None, block: int | None = None) -> Iterator[range]:
    """Consecutive parts of ``cycles``, until ``seconds`` have passed or none are left. There is at least one.

    The caller's work on each part is timed, and sets the length of the next. ``guess`` is the seconds of one cycle,
    with which a short run comes in a single part. With ``block``, every part ends at the next multiple of that instead.
    """
    deadline = time.monotonic() + seconds
    first = cycles.start
    length = max(1, int(_FIRST_SECONDS / guess)) if guess else 1
    while first < cycles.stop:
        children.stop_if_cancelled()
        if block:
            length = block - first % block
        stretch = range(first, min(first + length, cycles.stop))
        started = time.monotonic()
        yield stretch
        now = time.monotonic()
        if now >= deadline:
            return
        cycle_seconds = max(now - started, 1e-9) / len(stretch)
        fitting = int(min(deadline - now, _LONGEST_SECONDS) / cycle_seconds) + 1
        length = min(fitting, _MOST_GROWTH * length)
        first = stretch.stop
