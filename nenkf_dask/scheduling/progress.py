"""The progress that a job reports to the terminal, the live page and ``nenkf jobs``."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

State = Literal["waiting", "running", "finished", "stopped", "cancelled", "failed"]
ACTIVE_STATES = ("waiting", "running")


@dataclass(frozen=True)
class Progress:
    """One moment of a job. A run is one repeat at one grid point."""

    state: State = "waiting"
    fraction: float = 0.0  # of the job's filter cycles, those of earlier attempts included
    runs: int = 0
    ended: int = 0  # runs that are done, diverged or failed
    diverged: int = 0
    failed: int = 0
    rate: float = 0.0  # filter cycles per second
    seconds_left: float | None = None
    message: str = ""  # what the job waits for, or why it failed; may hold a user's text
    # These are about the workers. The latest is also the message, if there is no other.
    warnings: list[str] = field(default_factory=list)

    @property
    def is_active(self) -> bool:
        return self.state in ACTIVE_STATES


def progress_of(listing: Mapping[str, Any]) -> Progress:
    """Return the progress in a service's listing of a job. That of an earlier release may lack some fields."""
    return Progress(**{each.name: listing[each.name] for each in fields(Progress) if each.name in listing})


def duration(seconds: float) -> str:
    """Return a time span as people say it: ``42 s``, ``3 min 05 s``, ``2 h 10 min``."""
    minutes, seconds_over = divmod(round(seconds), 60)
    if minutes == 0:
        return f"{seconds_over} s"
    hours, minutes_over = divmod(minutes, 60)
    if minutes < 60:
        return f"{minutes} min {seconds_over:02d} s"
    return f"{hours} h {minutes_over:02d} min"
