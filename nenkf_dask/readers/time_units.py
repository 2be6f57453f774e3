"""Lengths of time, as `model.time_unit`, a column's name or a file's `units` attribute spells them."""

import re
from dataclasses import dataclass

from nenkf_dask.errors import InputError

SECONDS_PER_DAY = 86400
SECONDS_PER_MEAN_MONTH = 365.25 * SECONDS_PER_DAY / 12


@dataclass(frozen=True)
class TimeUnit:
    """A fixed length in seconds, or else a number of calendar months. The other field is 0."""

    seconds: float = 0.0
    months: float = 0.0

    @property
    def mean_seconds(self) -> float:
        return self.seconds + self.months * SECONDS_PER_MEAN_MONTH


SECOND = TimeUnit(seconds=1)
DAY = TimeUnit(seconds=SECONDS_PER_DAY)
WEEK = TimeUnit(seconds=7 * SECONDS_PER_DAY)
MONTH = TimeUnit(months=1)
YEAR = TimeUnit(months=12)

_SPELLINGS = {
    # pandas writes a month as a capital M. A small m could be a minute too, and is not accepted.
    "(?-i:M|MS|ME)|mo|months?": MONTH,
    "q|quarters?": TimeUnit(months=3),
    "y|ys|ye|yrs?|years?": YEAR,
    "ns|nanoseconds?": TimeUnit(seconds=1e-9),
    "us|microseconds?": TimeUnit(seconds=1e-6),
    "ms|milliseconds?": TimeUnit(seconds=1e-3),
    "s|secs?|seconds?": SECOND,
    "mins?|minutes?": TimeUnit(seconds=60),
    "h|hrs?|hours?": TimeUnit(seconds=3600),
    "d|days?": DAY,
    "w|weeks?": WEEK,
}
_NAMES_THAT_IMPLY_A_UNIT = {
    "doy|yday|jday|m?jd|dayofyear|julian ?day|year ?day": DAY,
    "dec(imal)? ?(date|year)|frac(tional)? ?year": YEAR,
}


def parse_time_unit(text: str) -> TimeUnit:
    unit = _length_of_time(text)
    if unit is None:
        raise InputError(
            f"model.time_unit = {text!r} is not a length of time. "
            'Write a number and a unit, such as "30s", "10min", "6h", "7D", "1 month" or "1 year".',
            key="model.time_unit",
        )
    return unit


def unit_in_label(label: str) -> TimeUnit | None:
    """Say what a label such as "hours" or "(s)" says that numbers count, if it says so."""
    return _length_of_time(label.strip("()[] ").lower())


def unit_in_name(name: str) -> TimeUnit | None:
    """Say what a column called "year", "time (h)" or "elapsed_days" counts, if its name says so."""
    words = re.findall(r"(?:\d+ ?)?[^\W\d_]+", name.lower())
    for pattern, implied_unit in _NAMES_THAT_IMPLY_A_UNIT.items():
        if re.fullmatch(pattern, " ".join(words)):
            return implied_unit
    for position, word in enumerate(words):
        # A single letter is a unit in "time (h)", but a symbol in "y" or "d index".
        if len(word) == 1 and position == 0:
            continue
        unit = _length_of_time(word)
        if unit is not None:
            return unit
    return None


def _length_of_time(text: str) -> TimeUnit | None:
    match = re.fullmatch(r"(?P<count>\d+\.?\d*|\.\d+)? *(?P<word>[a-zA-Z]+)", text.strip())
    if match is None:
        return None
    count = float(match["count"] or 1)
    for pattern, unit in _SPELLINGS.items():
        if count > 0 and re.fullmatch(pattern, match["word"], re.IGNORECASE):
            return TimeUnit(seconds=count * unit.seconds, months=count * unit.months)
    return None
