"""Telling the line of column names from the titles, comments, group names and units around it."""

import re
from dataclasses import dataclass, replace
from itertools import zip_longest

from nenkf_dask.readers.names import bare, fold, named_position
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.rows import TextRow, is_value, is_word
from nenkf_dask.readers.time_columns import TIME_WORDS

_WORDS_OF_SENTENCES = frozenset(["the", "of", "by", "per", "for", "from", "with", "and"])


@dataclass(frozen=True, order=True)
class _Rank:
    """How much a row looks like the header. The fields count in this order, and the first of equal rows wins."""

    expected_names: int
    filled_cells: int
    is_not_comment: bool
    words: int
    empty_lines_above: int  # Titles stand above an empty line, whereas units stand directly below the header.
    comment_line: int  # Of two comments, the one nearer to the data wins.


def value_places(sample: list[TextRow]) -> set[int]:
    """Find the columns that hold numbers or dates, judged from the later rows, which are past any titles."""
    rows = [row.cells for row in sample if not row.is_comment and len(row.cells) > 1 and any(map(is_value, row.cells))]
    later_rows = rows[len(rows) // 2 :]
    places = set()
    for place, cells in enumerate(zip_longest(*later_rows, fillvalue="")):
        values = sum(map(is_value, cells))
        if values > 0 and values >= sum(map(is_word, cells)):
            places.add(place)
    return places


def count_expected_names(cells: list[str], options: ReadOptions) -> int:
    """Count the settings' names that a row has. The usual names of times stand in for `observations.time`."""
    time_names = options.time_names or [*TIME_WORDS, "yy", "dd", "hh"]
    expected = {fold(name) for name in [*time_names, *(options.columns or ())]}
    spellings = {*map(fold, cells), *map(bare, cells)}
    return len(expected & spellings)


def find_header(sample: list[TextRow], places: set[int], options: ReadOptions) -> TextRow | None:
    """Return the row above the data that looks most like names, or None if the table has no header."""
    width = max(max(places) + 1, len(sample[-1].cells))
    candidates: list[tuple[_Rank, TextRow]] = []
    data_has_begun = False
    previous_line = 0
    empty_lines_above = 0
    for position, row in enumerate(sample):
        follows_a_gap = row.line > previous_line + 1
        previous_line = row.line
        if row.is_comment:
            row = _split_to_width(row, width)
        cells = row.cells_at(places)
        if not any(map(is_word, cells)):
            if not row.is_comment and sum(map(is_value, cells)) >= min(2, len(places)):
                data_has_begun = True
            continue
        if follows_a_gap:
            empty_lines_above += 1

        expected_names = count_expected_names(row.cells, options)
        # Below data, only a line with expected names after a gap is a header: that of a second, larger table.
        if len(row.cells) < 2 or (data_has_begun and not (expected_names and follows_a_gap)):
            continue
        if row.is_comment and not _comment_could_be_names(row, width, expected_names, sample[position + 1 :]):
            continue
        if not expected_names and _is_title_or_data(row, places, options):
            continue
        rank = _Rank(
            expected_names=expected_names,
            filled_cells=sum(map(bool, cells)),
            is_not_comment=not row.is_comment,
            words=sum(map(is_word, cells)),
            empty_lines_above=empty_lines_above,
            comment_line=row.line if row.is_comment else 0,
        )
        candidates.append((rank, row))
    if not candidates:
        return None
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _split_to_width(comment: TextRow, width: int) -> TextRow:
    """Names with spaces in them are told apart by wider gaps, as in "# Year    Water level"."""
    cells = re.split(r"\s{2,}", (comment.comment or "").strip())
    if len(comment.cells) > width and len(cells) == width:
        return replace(comment, cells=cells)
    return comment


def _comment_could_be_names(comment: TextRow, width: int, expected_names: int, rows_below: list[TextRow]) -> bool:
    """A comment needs a name per column, must not be a sentence, and has expected names or is the last comment."""
    if len(comment.cells) != width:
        return False
    is_split_at_spaces = comment.cells == (comment.comment or "").split()
    has_words_of_sentences = any(cell.lower() in _WORDS_OF_SENTENCES for cell in comment.cells)
    if is_split_at_spaces and has_words_of_sentences and expected_names < 2:
        return False
    if expected_names:
        return True
    next_with_content = next((row for row in rows_below if any(map(str.isalnum, "".join(row.cells)))), None)
    return next_with_content is not None and not next_with_content.is_comment


def _is_title_or_data(row: TextRow, places: set[int], options: ReadOptions) -> bool:
    positions = [named_position(name) for name in options.time_names]
    time_places = {position for position in positions if position is not None}
    if not time_places:
        return False
    return len(row.cells) <= max(places) or any(map(is_value, row.cells_at(time_places)))
