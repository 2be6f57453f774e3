"""The public :class:`Experiment`: the settings as a user wrote them, from a TOML file or from Python."""

import os
import re
import tomllib
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.paths import DATA_PATHS, Document, changed, leaves, normalized
from nenkf_dask.experiment.document.validation import require_valid
from nenkf_dask.locations import local_path
from nenkf_dask.readers.text import is_unicode, read_text

# The paths whose values may go to a user's function: those of a model or a filter, other than its name.
_PARAMETER_PATH = re.compile(r"(truth\.)?model\.(?!name$).*|filter\.(?!method$).*")


def plain(value: Any, path: str = "") -> Any:
    """Return the value of a setting as TOML would give it."""
    if path in DATA_PATHS:  # An xarray object or a DataFrame stays as it is.
        return os.fspath(value) if isinstance(value, os.PathLike) else value
    if isinstance(value, Mapping):
        return {key: plain(item, f"{path}.{key}".lstrip(".")) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _read_toml(file: Path) -> tuple[str, Document]:
    text = read_text(file)
    try:
        document = normalized(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file} is not valid TOML: {error}: {_faulty_line(text)}.") from None
    # An old code page has to be guessed. If the guess garbles the name of a file or a column, that is not found, and
    # the user is told. Nothing would notice a garbled parameter of a model or a filter, so such a one is refused.
    for path, value in leaves(document):
        if _PARAMETER_PATH.fullmatch(path) and not str(value).isascii() and not is_unicode(file):
            raise InputError(
                f"{file} is in an old code page, so {path} = {value!r} may be misread. Save it as UTF-8.", key=path
            )
    return text, document


def _faulty_line(text: str) -> str:
    """Return the line at which TOML goes wrong. It is quoted by ``repr``, which makes unusual kinds of space visible.

    Before Python 3.14 the error has no line number, so this is the last line of the shortest start that fails alike.
    """

    def fails_alike(other: str) -> bool:
        return _toml_fault(other) == _toml_fault(text)

    if fails_alike("\n" + text):  # The fault does not move with the lines.
        return "it ends too soon"
    lines = text.split("\n")
    last = bisect_left(range(1, len(lines)), True, key=lambda count: fails_alike("\n".join([*lines[:count], ""])))
    return repr(lines[last][:100])


def _toml_fault(text: str) -> tuple[Any, ...]:
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        return error.args
    return ()


class Experiment:
    """An experiment's settings. The keyword arguments are the file's top-level keys, with dictionaries for tables.

    >>> Experiment(cycles=500, model={"name": "lorenz96"}, grid={"filter.inflation": [1.02, 1.05]})

    From Python, ``model.name``, ``filter.method``, ``observations.operator`` and ``observations.distribution``
    may be functions, and ``observations.file`` and ``inputs.file`` xarray objects or DataFrames. Keys and types are
    checked here; how the settings fit together is checked when the experiment is run.
    """

    def __init__(self, /, **settings: Any) -> None:
        self._document = normalized(plain(settings))
        self._folder = Path.cwd()  # what relative paths start from
        self._text = ""  # the file as written, comments and all
        require_valid(self._document)

    @classmethod
    def load(cls, file: str | os.PathLike[str], settings: Mapping[str, Any] | None = None) -> "Experiment":
        """Read a TOML file. ``settings`` maps dotted paths to values that replace the file's."""
        path = local_path(file)
        text, document = _read_toml(path)
        experiment = cls(**changed(document, settings or {}))
        experiment._folder = path.absolute().parent
        experiment._text = "" if settings else text
        return experiment

    def with_settings(self, settings: Mapping[str, Any]) -> "Experiment":
        """Return a copy with these dotted paths set, as ``--set`` does. None removes a setting."""
        experiment = Experiment(**changed(self._document, settings))
        experiment._folder = self._folder
        return experiment

    def to_dict(self) -> Document:
        """Return the settings as nested dictionaries."""
        return plain(self._document)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in self._document.items())
        return f"Experiment({arguments})"


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Read ``--set PATH=VALUE``. A value is TOML, or else plain text; an empty one removes the setting."""
    settings = {}
    for assignment in assignments:
        path, equals, text = assignment.partition("=")
        path = path.strip()
        text = text.strip()
        if not (path and equals):
            raise InputError(f"--set {assignment!r} should be PATH=VALUE, such as --set noise.sigma=2.5.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text or None
        settings[path.replace('"', "")] = value
    return settings
