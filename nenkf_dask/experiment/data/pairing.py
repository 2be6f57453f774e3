"""Which variable, location or output of the operator each column of the observations measures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from nenkf_dask.errors import InputError, suggest
from nenkf_dask.experiment.data.joining import Names, is_same_name, places_among, unmatched
from nenkf_dask.experiment.document.faults import fault_in


@dataclass
class Pairing:
    """``variable_of`` has the number of what each chosen column measures, in the order of the observations."""

    variable_of: dict[str, int] = field(default_factory=dict)
    joined: set[str] = field(default_factory=set)  # the columns that were placed by their names
    is_reordered: bool = False  # whether the names have put some columns in another order than their file's


def split_column(column: str) -> tuple[str, str]:
    """Return ``("flow", "[3]")`` for one column of an array or of a long table, and no suffix for any other."""
    name, bracket, rest = column.partition("[")
    return (name, bracket + rest) if rest.endswith("]") else (column, "")


def columns_named(key: str, columns: Sequence[str]) -> list[str]:
    """Return the columns that a key stands for: itself, or all those of an array or of a long table's column."""
    from nenkf_dask.readers.names import bare, fold  # The readers import pandas, which is slow.

    if key in columns:
        return [key]
    elements = [column for column in columns if column.startswith(f"{key}[")]
    return elements or [column for column in columns if fold(key) in (fold(column), bare(column))]


@dataclass(frozen=True)
class Pairer:
    """It pairs ``columns`` with the rows of a file of cells or sites, which may give those ``names``."""

    columns: list[str]
    stations: Mapping[str, str]  # of the columns that are an array's or a long table's
    has_names: Mapping[str, bool]  # by quantity: whether its stations are names, and not perhaps coordinates
    names: Names

    def as_written(self, first_variable_of: Mapping[str, int], is_long: bool) -> Pairing:
        """Pair by ``observations.columns``. One key's columns measure consecutive variables, or go by their names."""
        pairing = Pairing()
        for key, first in first_variable_of.items():
            self._add(pairing, self._columns_of(key, is_long), first)
        self._require_agreeing_names(pairing)
        return pairing

    def by_itself(self, outputs: int) -> Pairing | None:
        """Pair without ``observations.columns``, or return None if it is needed. There are ``outputs`` to observe."""
        pairing = Pairing()
        rows = len(self.names[0]) if self.names else 0
        quantities: dict[str, list[str]] = {}
        for column in self.columns:
            quantities.setdefault(split_column(column)[0] if column in self.stations else "", []).append(column)
        if len(quantities) * rows == outputs and len(quantities) > 1 and "" not in quantities:  # one for each field
            for number, columns in enumerate(quantities.values()):
                self._add(pairing, columns, number * rows, may_move_one=True)
        elif len(self.columns) == outputs or places_among(self._labels(self.columns), self.names):
            self._add(pairing, self.columns, 0, may_move_one=True)
        else:
            return None
        self._require_agreeing_names(pairing)
        return pairing

    def _labels(self, columns: Sequence[str]) -> list[str]:
        return [self.stations.get(column, column) for column in columns]

    def _columns_of(self, key: str, is_long: bool) -> list[str]:
        named = columns_named(key, self.columns)
        if not named and is_long:
            named = [column for column in self.columns if self.stations[column] == key]
            if len(named) > 1:
                raise fault_in(
                    "observations.columns", f"station {key!r} has several columns. Name one, as {named[0]!r}."
                )
        if not named:
            known = self._labels(self.columns) if is_long and "[" not in key else self.columns
            raise fault_in("observations.columns", f"there is no column or station {key!r}. {suggest(key, known)}")
        return named

    def _add(self, pairing: Pairing, columns: list[str], first: int, may_move_one: bool = False) -> None:
        """Pair some columns with the variables from ``first`` on. A lone one stays at ``first`` if that is written."""
        labels = self._labels(columns)
        places = None
        distinct = [column for column in self.names if len(set(column) - {""}) == sum(map(bool, column)) > 1]
        if distinct and first % len(distinct[0]) == 0 and (len(columns) > 1 or may_move_one):
            places = places_among(labels, distinct)
            is_named = self.has_names.get(split_column(columns[0])[0], not split_column(columns[0])[1])
            strangers = unmatched(labels, distinct)
            # A column with blanks may hold remarks, so it counts only if some of its names match.
            is_meant_to_match = (is_named and any(map(all, distinct))) or len(strangers) < len(labels)
            if places is None and strangers and len(columns) > 1 and is_meant_to_match:
                raise InputError(
                    f"The observations have {strangers[0]!r}, which is none of the places' names, such as "
                    f"{max(distinct[0])!r}. Spell the names in both files alike, or give each column the number of its "
                    f"own place, as in observations.columns = {{ {columns[0]!r} = 0 }}.",
                    key="observations.columns",
                )
        if places is not None:
            pairing.joined.update(columns)
            pairing.is_reordered |= places != sorted(places)
        else:
            places = list(range(len(columns)))
        pairing.variable_of |= {column: first + place for column, place in zip(columns, places, strict=True)}

    def _require_agreeing_names(self, pairing: Pairing) -> None:
        """Refuse to put a station at a place that bears the name of another."""
        columns = [column for column in pairing.variable_of if column not in pairing.joined]
        labels = self._labels(columns)
        if not self.names or len(unmatched(labels, self.names)) == len(labels):
            return
        names = min(self.names, key=lambda column: len(unmatched(labels, [column])))
        for column, label in zip(columns, labels, strict=True):
            name = names[pairing.variable_of[column] % len(names)]  # Each field of a space has the same cells.
            if not is_same_name(label, name) and (name or not unmatched([label], [names])):
                raise InputError(
                    f"The column {column!r} would be observed at {name!r}. Spell the names in both files alike, or "
                    "give each station the number of its own row in observations.columns.",
                    key="observations.columns",
                )
