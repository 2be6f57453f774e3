"""Read the files that an experiment names for all of its points: declared files, observations and inputs."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.input_table import InputTable, input_columns, read_inputs, shares_observation_file
from nenkf_dask.experiment.data.inputs import Inputs, require_basics
from nenkf_dask.experiment.data.joining import Names, doubts_about_names, places_of_cells
from nenkf_dask.experiment.data.location_files import CELLS, SITES, names_in
from nenkf_dask.experiment.data.measurements import measurements_of, pair_columns, read_observation_table, source_of
from nenkf_dask.experiment.data.number_files import note_dimensions
from nenkf_dask.experiment.data.pairing import columns_named, split_column
from nenkf_dask.experiment.document import limits
from nenkf_dask.experiment.document.defaults import complete_model, declared_names, users_operator
from nenkf_dask.experiment.document.paths import Document, lookup
from nenkf_dask.experiment.document.validation import values_of
from nenkf_dask.locations import local_path
from nenkf_dask.methods.declared_files import DeclaredFiles
from nenkf_dask.models import program

if TYPE_CHECKING:
    from nenkf_dask.readers.table import ObservationTable


def read_declared_files(written: Document, folder: Path) -> DeclaredFiles:
    """Those of ``model.files`` and ``truth.model.files``, and any in the folder that a program's command names."""
    contents: dict[str, Path] = {}
    for table in ("model", "truth.model"):
        names = declared_names(lookup(written, table) or {})
        if program.NAME in values_of(written, f"{table}.name") or lookup(written, "model.name") == program.NAME:
            commands = [command for command in values_of(written, f"{table}.command") if isinstance(command, list)]
            words = [word for command in commands for word in command if isinstance(word, str)]
            names += [word for word in words if _lies_in(folder, word)]
        for name in names:
            for relative, file in _files_at(name, folder, f"{table}.files").items():
                if contents.setdefault(relative, file) != file:
                    raise InputError(f"{table}.files has two files that would both be {relative!r}. Rename one.")
    size = sum(file.stat().st_size for file in contents.values())
    if size > limits.DECLARED_BYTES:
        raise InputError(
            f"model.files hold {limits.in_bytes(size)}, over the limit of {limits.in_bytes(limits.DECLARED_BYTES)}. "
            "Put large files on a disk that the workers share, and name them by a parameter."
        )
    try:
        return DeclaredFiles({name: file.read_bytes() for name, file in contents.items()})
    except OSError as error:
        raise InputError(f"model.files: {error.filename} cannot be read: {error.strerror}.") from None


def _lies_in(folder: Path, word: str) -> bool:
    """Whether a word of a command is the relative path of a file within the folder."""
    try:
        return not Path(word).is_absolute() and ".." not in Path(word).parts and (folder / word).is_file()
    except OSError:  # It is too long for a file's name.
        return False


def _files_at(name: str, folder: Path, path: str) -> dict[str, Path]:
    """A file, or all those of a folder, by where each is put. One from outside ``folder`` is put directly in it."""
    found = local_path(name, folder)
    if not found.exists():
        raise InputError(
            f"{path}: there is no file {found}. Paths are relative to the experiment file. If it has to be compiled, "
            "do that first."
        )
    is_inside = found.is_relative_to(folder) and ".." not in found.relative_to(folder).parts
    place = found.relative_to(folder) if is_inside else Path(found.resolve().name)
    if not found.is_dir():
        return {place.as_posix(): found.resolve()}
    files = [file for file in sorted(found.rglob("*")) if file.is_file() and "__pycache__" not in file.parts]
    return {(place / file.relative_to(found)).as_posix(): file.resolve() for file in files}


def read_series(document: Document, inputs: Inputs) -> "ObservationTable | None":
    """Read the inputs into ``inputs``, and return the observations' table. ``document`` is that of the first point."""
    assert inputs.folder is not None
    model = complete_model(document["model"])
    require_basics(model, inputs, "model")
    table = None
    if "file" in document["observations"]:
        table = read_observation_table(document["observations"], model, inputs.folder)
        inputs.doubts += table.doubts
        for column, dimensions in table.dimensions.items():
            if len(dimensions) > 1:
                note_dimensions(list(dimensions), _origin(column), document | {"model": model}, inputs)
    if "inputs" in document:
        inputs.series = _read_inputs(document | {"model": model}, table, inputs)
    return table


def _origin(column: str) -> str:
    return f"observations.file: {split_column(column)[0]!r}"


def _read_inputs(document: Document, observed: "ObservationTable | None", inputs: Inputs) -> InputTable:
    """The inputs. An array whose stations are the cells' is put in the order of the cells."""
    assert inputs.folder is not None
    series, table = read_inputs(document, observed, inputs.folder, inputs.doubts)
    order = np.arange(len(table.columns))
    for column, dimensions in table.dimensions.items():
        origin = f"inputs.file: {split_column(column)[0]!r}"
        names = names_in(CELLS, document, inputs)
        places = places_of_cells(dimensions[0], names, origin)
        if places and len(dimensions) == 1:
            first = table.columns.index(column)
            order[first + np.array(places)] = first + np.arange(len(places))
        else:
            note_dimensions(list(dimensions), origin, document, inputs)
            if len(dimensions) == 1:
                inputs.doubts += doubts_about_names(dimensions, names, origin)
    return replace(series, values=np.ascontiguousarray(series.values[:, order]))


def keep_observations(
    table: "ObservationTable", document: Document, outputs: int, inputs: Inputs, written: Document
) -> None:
    """Match the table's columns to what can be observed, and put the result in ``inputs``.

    The document's ``[model]`` has its defaults. ``written`` is the whole experiment, with the names of its files.
    """
    assert inputs.folder is not None
    observations = document["observations"]
    names = names_in(SITES, written, inputs)
    if "locations" not in observations and users_operator(document) is None:
        names = names_in(CELLS, written, inputs)
    driving = input_columns(document["inputs"]).values() if shares_observation_file(document) else ()
    observations = observations | {"file": source_of(observations, "observations", inputs.folder)}
    pairing = pair_columns(table, observations, outputs, names, driving)
    inputs.stations = {column: table.stations[column] for column in pairing.variable_of if column in table.stations}

    keys = observations.get("columns", ())
    is_by_position = False
    for column, dimensions in table.dimensions.items():
        is_whole = not keys or any(len(columns_named(key, table.columns)) > 1 for key in keys)
        if len(dimensions) == 1 and is_whole and column in pairing.variable_of.keys() - pairing.joined:
            is_by_position = True
            if outputs == document["model"]["size"] and "locations" not in observations:
                note_dimensions(list(dimensions), _origin(column), document, inputs)
    if "locations" not in observations and users_operator(document) is None:
        _note_names(pairing.variable_of, names, inputs)
    if pairing.is_reordered or (table.has_sorted_stations and (is_by_position or pairing.joined)):
        _refuse_lists_of_errors(written, list(pairing.variable_of))

    measurements = measurements_of(table, pairing, observations, document["model"]["dt"])
    if observations.get("simulate"):
        inputs.pattern = measurements
    else:
        inputs.measurements = measurements


def _note_names(variable_of: dict[str, int], names_of_cells: Names, inputs: Inputs) -> None:
    """Keep the order of the observed quantities and that of the cells, which no other file may contradict."""
    from nenkf_dask.readers.cells import Dimension

    columns = sorted(variable_of, key=variable_of.__getitem__)
    quantities = tuple(dict.fromkeys(split_column(column)[0] for column in columns))
    inputs.dimensions["observations.file"] = [Dimension("column", len(quantities), quantities, has_names=True)]
    for number, names in enumerate(names_of_cells, 1):
        origin = f"{CELLS} (its column of names {number})" if number > 1 else CELLS
        inputs.dimensions[origin] = [Dimension("row", len(names), tuple(names), has_names=True)]


def _refuse_lists_of_errors(written: Document, columns: list[str]) -> None:
    """Where the files list their stations in different orders, nothing says which of those such a list follows."""
    varied = list(written.get("grid", {}))
    varied += [*(lookup(written, "sample.range") or {}), *(lookup(written, "estimate.prior") or {})]
    for path in ("observations.error_std", "observations.error_covariance", "filter.observation_std"):
        values = [*values_of(written, path), *(lookup(written, f"estimate.prior.{path}") or {}).values()]
        differ = any(isinstance(value, list) and len(np.unique(value)) > 1 for value in values)
        if differ or any(other.startswith(f"{path}[") for other in varied):
            raise InputError(
                f"{path} has a value for each column, but the files list the stations in different orders. Name the "
                f"columns in the order of that list, as in observations.columns = {{ {columns[0]!r} = 0, ... }}."
            )
