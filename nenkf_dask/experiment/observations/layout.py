"""Finding the table in a text file: its delimiter, its header and its rows of data."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.observations.cells import BLANKS, DATE, tidy
from nenkf_dask.experiment.observations.names import fold

_SAMPLE_ROWS = 300
_SAMPLE_CHARACTERS = 1_000_000
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|//|```)[#%]*")
_NUMBER = re.compile(r"[-+]?[.,]?\d+(?:[.,' ]\d+)*\.?(?:[eEdD][-+]?\d+)?")
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average|median|min|max|count|std)\W*", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]
    comment: bool = False


@dataclass(frozen=True)
class Layout:
    delimiter: str
    """A space stands for any run of white space."""
    header: Row
    body: list[Row]


def find_layout(text: str, wanted: Sequence[str], origin: str) -> Layout:
    """`wanted` holds names that the header is likely to have, which tell it from titles, group names and units."""
    lines = text.split("\n")
    delimiters = "\t;|, "
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        delimiters, lines[0] = declared[1], ""
    names = {fold(name) for name in wanted}
    best: tuple[int, str, Row, set[int]] | None = None
    for delimiter in delimiters:
        if delimiter == " " and best:
            break
        sample = _sample(lines, delimiter)
        places = _value_places(sample)
        header = _find_header(sample, places, names)
        if header:
            score = sum(_is_value(cell) for row in sample if not row.comment for cell in row.cells)
            if best is None or score > best[0]:
                best = score, delimiter, header, places
    if best is None:
        if not any(map(str.isdigit, text)):
            raise InputError(f"{origin} has no observations: it needs a line of column names, then a line per time.")
        raise InputError(
            f"{origin}: found no line of column names with data below it. The file needs a header such as 'time,level',"
            " then a line per time, with commas, semicolons, tabs or spaces between the columns."
        )
    _, delimiter, header, places = best
    try:
        rows = [row for row in _rows(lines, delimiter, header.line) if not row.comment and row.cells != header.cells]
    except csv.Error as error:
        raise InputError(f"{origin}: {error}. Look for a quotation mark that is not closed.") from None
    return Layout(delimiter, header, _without_margins(rows, places))


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or DATE.match(cell))


def _is_word(cell: str) -> bool:
    return cell.lower() not in BLANKS and not _is_value(cell)


def _rows(lines: list[str], delimiter: str, skip: int = 0) -> Iterator[Row]:
    """The rows that are not empty, after the first `skip` lines."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    feed = enumerate(islice(lines, skip, None), skip + 1)
    for number, line in feed:
        if comment := _COMMENT.match(line):
            cells = [cell.strip('" ') for cell in line[comment.end() :].split(delimiter.strip(" ") or None)]
        elif '"' in line or delimiter == " ":
            cells = next(csv.reader(_continued(line, feed), delimiter=delimiter, skipinitialspace=True))
        else:
            cells = line.split(delimiter)
        cells = [tidy(cell) for cell in cells]
        if any(cells):
            yield Row(number, cells, comment is not None)


def _continued(line: str, feed: Iterator[tuple[int, str]]) -> Iterator[str]:
    """A line, and as many more as a quoted cell takes."""
    yield line + "\n"
    for _, more in feed:
        yield more + "\n"


def _sample(lines: list[str], delimiter: str) -> list[Row]:
    """Enough rows to recognize the table, however many comments come first."""
    sample: list[Row] = []
    rows = characters = 0
    try:
        for row in _rows(lines, delimiter):
            sample.append(row)
            rows += not row.comment
            characters += len(lines[row.line - 1])
            if rows > _SAMPLE_ROWS or (rows > 10 and characters > _SAMPLE_CHARACTERS):
                break
    except csv.Error:
        pass  # the wrong delimiter, or a fault that is reported when the whole table is read
    return sample


def _value_places(sample: list[Row]) -> set[int]:
    """The positions that hold numbers or dates, judged from the later rows, which are past any titles."""
    rows = [row.cells for row in sample if not row.comment and len(row.cells) > 1 and any(map(_is_value, row.cells))]
    columns = enumerate(zip_longest(*rows[len(rows) // 2 :], fillvalue=""))
    return {place for place, cells in columns if sum(map(_is_value, cells)) >= max(1, sum(map(_is_word, cells)))}


def _find_header(sample: list[Row], places: set[int], wanted: set[str]) -> Row | None:
    """Of the rows above the data, the one with the most wanted names, and then the most names.

    Between equals, titles stand above an empty line, and units directly below the header.
    """
    width = max(places, default=0) + 1
    best: tuple[tuple[int, ...], Row] | None = None
    in_data, previous_line, block = False, 0, 0
    for row in sample:
        cells = [row.cells[place] for place in places if place < len(row.cells)]
        after_gap, previous_line = row.line > previous_line + 1, row.line
        if not any(map(_is_word, cells)):
            in_data |= not row.comment and sum(map(_is_value, cells)) >= min(2, len(places))
            continue
        matches = len(wanted.intersection(map(fold, row.cells)))
        block += after_gap
        if len(row.cells) < 2 or (in_data and not (matches and after_gap)):
            continue
        if row.comment and len(row.cells) != max(width, len(sample[-1].cells)):
            continue
        named = sum(map(bool, cells))
        rank = (matches, named, not row.comment, sum(map(_is_word, cells)), block, row.line if row.comment else 0)
        if best is None or rank > best[0]:
            best = rank, row
    return best[1] if best else None


def _without_margins(rows: list[Row], places: set[int]) -> list[Row]:
    """The data without the units or rules above them, and the totals or notes below."""

    def is_note(row: Row) -> bool:
        cells = [row.cells[place] for place in places if place < len(row.cells)]
        damaged = any(re.match(r"[-+]?\d+[^a-zA-Z]*\d$|\d{4}", cell) for cell in cells)
        return not damaged and not any(map(_is_value, row.cells))

    def is_summary(row: Row) -> bool:
        place = next(place for place, cell in enumerate(row.cells) if cell)
        labelled = bool(_SUMMARY.fullmatch(row.cells[place]))
        return labelled and (place in places or not any(row.cells[min(places) :][:1]))

    def is_unobserved(row: Row) -> bool:
        """A time in an unusual spelling, without values."""
        return bool(re.search(r"\d", row.cells[0])) and not any(map(_is_word, row.cells[1:]))

    start, stop = 0, len(rows)
    while start < stop and is_note(rows[start]) and not is_unobserved(rows[start]):
        start += 1
    while start < stop and (is_note(rows[stop - 1]) or is_summary(rows[stop - 1])):
        stop -= 1
    return rows[start:stop]
