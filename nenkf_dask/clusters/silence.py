"""Measure how long each worker has been silent, without comparing our clock with the scheduler's."""

from collections.abc import Mapping

_LONGEST_GAP_SECONDS = 3.0  # A longer time between two looks is the watcher's own absence, and no worker's silence.


class Silences:
    """A worker is silent for as long as the scheduler's time of its last sign of life stays the same."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}  # by address, for the workers of the latest look
        self._last_seen: Mapping[str, float] = {}
        self._looked = 0.0

    def update(self, last_seen: Mapping[str, float], now: float) -> None:
        """Take note of one look. ``last_seen`` is on the scheduler's clock, and ``now`` is on ours."""
        gap = min(now - self._looked, _LONGEST_GAP_SECONDS)
        seconds = dict.fromkeys(last_seen, 0.0)
        for worker, seen in last_seen.items():
            if seen == self._last_seen.get(worker):
                seconds[worker] = self.seconds[worker] + gap
        self.seconds = seconds
        self._last_seen = last_seen
        self._looked = now
