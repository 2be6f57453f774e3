"""Matching the names in the settings to the names in a source."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence

from nenkf_dask.errors import InputError, suggest

TIME_WORDS = frozenset(["t", "time", "times", "date", "datetime", "timestamp", "year", "month", "week", "day", "hour"])


def fold(name: str) -> str:
    """A name without what people vary freely: letter case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


class Names:
    """The names of a source's columns, in order."""

    def __init__(self, names: Sequence[str], origin: str) -> None:
        self.names = names
        self.origin = origin
        self._folded: dict[str, list[int]] = defaultdict(list)
        for index, name in enumerate(names):
            self._folded[fold(name)].append(index)

    def __contains__(self, name: str) -> bool:
        return fold(name) in self._folded

    def find(self, name: str, setting: str) -> int:
        """The position of a name. Its exact spelling decides between columns that differ only in case or spaces."""
        found = self._folded.get(fold(name), [])
        found = [index for index in found if self.names[index] == name] or found
        if len(found) > 1:
            raise InputError(f"{setting}: {self.origin} has {len(found)} columns called {name!r}. Rename all but one.")
        if not found:
            raise InputError(f"{setting}: {self.origin} has no column {name!r}. {self._advice(name)}")
        return found[0]

    def find_time(self, time: str | None, holds_dates: Callable[[int], bool]) -> int:
        """The column asked for, or else the one called time, the only one of dates or the only one named like time."""
        if time is not None or "time" in self:
            return self.find("time" if time is None else time, "observations.time")
        found = [index for index in range(len(self.names)) if holds_dates(index)] or [
            index for index, name in enumerate(self.names) if fold(re.split(r"[(\[]", name)[0]) in TIME_WORDS
        ]
        if len(found) != 1:
            choices = _listed([self.names[index] for index in found] or self.names)
            raise InputError(
                f"{self.origin}: which column holds the times? Set observations.time to one of: {choices}."
            )
        return found[0]

    def find_columns(self, columns: Sequence[str], time: int | None) -> list[int]:
        """The positions of the observed columns, each of them once."""
        found: dict[int, str] = {}
        for name in columns:
            index = self.find(name, "observations.columns")
            if index == time:
                raise InputError(f"observations.columns: {name!r} holds the times of {self.origin}. Leave it out.")
            if index in found:
                raise InputError(f"observations.columns: {found[index]!r} and {name!r} are one column. Name it once.")
            found[index] = name
        return list(found)

    def _advice(self, name: str) -> str:
        advice = suggest(name, (known.lower() for known in self.names))
        if not advice.startswith("Did you mean"):
            advice = f"It has: {_listed(self.names)}."
        if not name.isascii() and not all(known.isascii() for known in self.names):
            advice += ' If the names look garbled, set observations.encoding, such as "cp1250".'
        return advice


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:12])) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
