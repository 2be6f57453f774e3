"""The one place that turns a user's text file (TOML, CSV) into a string.

A file that is not Unicode is read as Windows-1252. Digits, signs and separators are the same in all the usual code
pages, so a wrong guess changes no number. It can garble an accented name, which then fails to match and is reported.
"""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from nenkf_dask.errors import InputError

GZIP_SIGNATURE = b"\x1f\x8b"

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_SIGNATURES = {
    b"PK\x03\x04": "a spreadsheet, document or zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet or document",
    b"BZh91AY": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"%PDF-": "a PDF",
    b"{\\rtf": "a rich-text document",
}
# Tables and arrays in these formats can be passed from Python, each after this call.
_PYTHON_FORMATS = {
    b"MATLAB ": ("a MATLAB file", "scipy.io.loadmat"),
    b"PAR1": ("a Parquet file", "pandas.read_parquet"),
    b"ARROW1": ("an Arrow or Feather file", "pandas.read_feather"),
    b"\x93NUMPY": ("a NumPy array", "numpy.load"),
    b"SQLite format": ("an SQLite database", "pandas.read_sql"),
    b"<stata_dta>": ("a Stata file", "pandas.read_stata"),
    b"RDX": ("a data file of R", "the package pyreadr"),
    b"X\n\x00\x00": ("a data file of R", "the package pyreadr"),
    b"GRIB": ("a GRIB file", "xarray and cfgrib"),
}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return the text of a file, with "\\n" newlines and without a byte-order mark or an end-of-file character."""
    data = read_bytes(path)
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"{path} is {kind}, not a text file. Save or unpack it as plain text (a table as CSV).")
    for signature, (kind, reader) in _PYTHON_FORMATS.items():
        if data.startswith(signature) and b"\x00" in data[:4096]:  # A text may begin with the same word.
            raise InputError(
                f"{path} is {kind}, which is not read. Save it as CSV or NetCDF. Or open it in Python with {reader}, "
                "and pass a DataFrame or an xarray object in place of the file's name."
            )
    text = _decode(data, encoding or _unicode_encoding(data), path)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if _CONTROL_CHARACTER.search(text):
        expected = f"a text file in {encoding}" if encoding else "a text file"
        raise InputError(f"{path} is not {expected}. Save it as UTF-8 text.")
    return re.sub(r"\r+\n|\r", "\n", text)


def is_unicode(path: Path) -> bool:
    """Tell whether :func:`read_text` knows a file's encoding, rather than taking it for Windows-1252."""
    data = read_bytes(path)
    return bool(_unicode_encoding(data)) or data.decode("utf-8", errors="ignore").encode() == data


def read_bytes(path: Path) -> bytes:
    """Return the content of a file, unpacked if it is compressed with gzip."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, not a file. Name a file inside it.")
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {(error.strerror or str(error)).lower()}.") from None
    if not data.startswith(GZIP_SIGNATURE):
        return data
    try:
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged or incomplete gzip archive. Download or copy it again.") from None


def _unicode_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark declares, or that the zero bytes of ASCII characters give away."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    mostly_zero = tuple(head[offset::4].count(0) > len(head) / 8 for offset in range(4))
    patterns: dict[tuple[bool, ...], str] = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }
    return patterns.get(mostly_zero)


def _decode(data: bytes, encoding: str | None, path: Path) -> str:
    if encoding is None:
        return "".join(map(_decode_line, data.splitlines(keepends=True)))
    if len(data) % 2:
        # A lone Ctrl-Z byte after UTF-16 text is half a character.
        data = data.removesuffix(b"\x1a")
    try:
        return data.decode(encoding)
    except LookupError:
        raise InputError(f"{encoding!r} is not a known encoding. Usual ones: utf-8, utf-16, cp1252, cp1250.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise InputError(f"{path}, line {line}: this is not {encoding} text. Save the file as UTF-8.") from None


def _decode_line(line: bytes) -> str:
    """Each line is decoded by itself, so that one from an old editor leaves the rest of a UTF-8 file intact."""
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")
