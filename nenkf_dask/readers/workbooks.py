"""Finding the table in a spreadsheet workbook (xlsx, xls or ods)."""

import datetime
import io
import re
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

from nenkf_dask.errors import InputError
from nenkf_dask.readers.cells import ShapeError, tidy
from nenkf_dask.readers.header import count_expected_names, find_header, value_places
from nenkf_dask.readers.layout import Layout, table_layout
from nenkf_dask.readers.names import listed
from nenkf_dask.readers.options import ReadOptions
from nenkf_dask.readers.rows import COMMENT_MARK, TextRow
from nenkf_dask.readers.text import read_bytes

_SAMPLE_ROWS = 300


def workbook_layout(path: Path, options: ReadOptions) -> Layout:
    """Return the table on the one sheet that has most of the names in the settings."""
    layouts: dict[str, Layout] = {}
    for sheet, rows in read_sheets(path, options.decimal or ".").items():
        sample = rows[:_SAMPLE_ROWS]
        places = value_places(sample)
        if places:
            layouts[sheet] = table_layout(rows, find_header(sample, places, options), places, delimiter=None)
    if not layouts:
        raise ShapeError(f"{path} has no {options.table}: no sheet has a table with a row per time.")

    matches = {sheet: count_expected_names(layout.names, options) for sheet, layout in layouts.items()}
    best = [sheet for sheet, count in matches.items() if count == max(matches.values())]
    if len(best) > 1:
        raise ShapeError(
            f"{path} has a table on each of the sheets {listed(best)}. Save the one you want as a file of its own, "
            f"or name a column that only it has in {options.table}.columns."
        )
    return layouts[best[0]]


def read_sheets(path: Path, decimal: str) -> dict[str, list[TextRow]]:
    """Return the rows of every worksheet, with their cells as a text table would have them."""
    sheets = {}
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(read_bytes(path)))
        for sheet in workbook.sheets_metadata:
            if sheet.typ == SheetTypeEnum.WorkSheet:
                sheets[sheet.name] = workbook.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise InputError(
            f"{path} is not a workbook that can be read ({error}). If it is an archive, unpack it. "
            "Otherwise save the table as xlsx or CSV, without a password."
        ) from None
    return {name: _as_rows(contents, decimal) for name, contents in sheets.items()}


def _as_rows(sheet: list[list], decimal: str) -> list[TextRow]:
    rows = []
    for number, contents in enumerate(sheet, start=1):
        cells = [_as_text(content, decimal) for content in contents]
        if not any(cells):
            continue
        comment = None
        if mark := COMMENT_MARK.match(cells[0]):
            cells[0] = cells[0][mark.end() :].strip()
            comment = " ".join(cells)
        rows.append(TextRow(number, cells, comment))
    return rows


def _as_text(content: object, decimal: str) -> str:
    """Return a cell's content, written so that it can be read in one way only."""
    if isinstance(content, datetime.date | datetime.time):
        return content.isoformat()
    if not isinstance(content, float):
        return tidy(str(content))
    text = repr(content).removesuffix(".0")
    if re.search(r"\.\d{3}$", text):
        text += "0"  # 1.234 could be taken for a thousand and more, but 1.2340 cannot.
    return text.replace(".", decimal)
