"""Matching the names in the settings to the names in a source."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence

from nenkf_dask.errors import InputError, NoColumnError, suggest
from nenkf_dask.readers.options import ReadOptions

_MOST_LISTED = 12


def fold(name: str) -> str:
    """Return a name without what people vary freely: letter case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def bare(name: str) -> str:
    """Return a folded name without the unit in brackets that may follow it."""
    return fold(re.split(r"[(\[]", name)[0])


def positional_name(index: int) -> str:
    return f"column {index + 1}"


def named_position(name: str) -> int | None:
    match = re.fullmatch(r"column([1-9]\d*)", fold(name))
    return int(match[1]) - 1 if match else None


def listed(names: Sequence[str]) -> str:
    """List names for a message, but only the first few if there are many."""
    text = ", ".join(map(repr, names[:_MOST_LISTED]))
    if len(names) > _MOST_LISTED:
        text += f" and {len(names) - _MOST_LISTED} more"
    return text


class ColumnNames:
    """The names of a source's columns, in order. With `by_position`, "column 3" names the third, whatever its name."""

    def __init__(self, names: Sequence[str], origin: str, options: ReadOptions, by_position: bool = False) -> None:
        self.names = names
        self.origin = origin
        self.table = options.table
        self._options = options
        self._by_position = by_position
        self._indices: dict[str, list[int]] = defaultdict(list)
        for index, name in enumerate(names):
            self._indices[fold(name)].append(index)

    def __contains__(self, name: str) -> bool:
        return fold(name) in self._indices

    def find(self, name: str, key: str) -> int:
        setting = f"{self.table}.{key}"
        found = self.matches(name)
        if not found:
            raise NoColumnError(f"{setting}: {self.origin} has no column {name!r}. {self._advice(name)}", key=setting)
        if len(found) > 1:
            fix = "Rename all but one."
            if self._by_position:
                fix = f"Name one by its position: {listed([positional_name(index) for index in found])}."
            raise InputError(f"{setting}: {self.origin} has {len(found)} columns called {name!r}. {fix}", key=setting)
        return found[0]

    def find_observed(self, columns: Sequence[str], time_indices: Collection[int]) -> list[int]:
        found: dict[int, str] = {}
        for name in columns:
            index = self.find(name, self._options.key_of_column(name))
            if index in time_indices:
                setting = f"{self.table}.{self._options.key_of_column(name)}"
                raise InputError(f"{setting}: {name!r} holds the times of {self.origin}. Leave it out.", key=setting)
            if index in found:
                setting = f"{self.table}.columns"
                raise InputError(f"{setting}: {found[index]!r} and {name!r} are one column. Name it once.", key=setting)
            found[index] = name
        return list(found)

    def matches(self, name: str) -> list[int]:
        """The exact spelling comes first, then the folded one, then a position, then a name without its unit."""
        similar = self._indices.get(fold(name), [])
        exact = [index for index in similar if self.names[index] == name]
        if similar:
            return exact or similar
        position = named_position(name)
        if self._by_position and position is not None and position < len(self.names):
            return [position]
        return [index for index, known in enumerate(self.names) if bare(known) == fold(name)]

    def _advice(self, name: str) -> str:
        advice = suggest(name, (known.lower() for known in self.names))
        if not advice.startswith("Did you mean"):
            advice = f"It has: {listed(self.names)}."
        if not name.isascii() and not all(known.isascii() for known in self.names):
            advice += f' If the names look garbled, set {self.table}.encoding, such as "cp1250".'
        return advice
