"""Read all the code and the files that an experiment names, each once for all of its points."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nenkf_dask.experiment.data.declared_files import read_declared_files
from nenkf_dask.experiment.data.input_table import input_columns, read_input_table, shares_observation_file
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.data.joining import Names, require_one_order
from nenkf_dask.experiment.data.location_files import CELLS, SITES
from nenkf_dask.experiment.data.measurements import measurements_of, pair_columns, read_observation_table, source_of
from nenkf_dask.experiment.data.number_files import read_number_files, with_numbers
from nenkf_dask.experiment.data.open_files import OpenFiles
from nenkf_dask.experiment.data.pairing import columns_named, split_column
from nenkf_dask.experiment.document.defaults import complete_model, distribution_name, require_basics, users_operator
from nenkf_dask.experiment.document.faults import invalid, missing
from nenkf_dask.experiment.document.fields import field_count
from nenkf_dask.experiment.document.paths import SERIES_PATHS, Document, changed, lookup
from nenkf_dask.experiment.document.validation import values_of
from nenkf_dask.experiment.document.written import ROLES, Written
from nenkf_dask.experiment.sweep.sweep import Sweep, errors_at
from nenkf_dask.experiment.sweep.varied_paths import is_twin

if TYPE_CHECKING:
    from nenkf_dask.readers.table import ObservationTable


# How many things a document can observe. A user's operator has to be bound and tried for that, as a later stage does.
CountOutputs = Callable[[Document, Inputs], int]


def read_inputs(written: Written, sweep: Sweep, given: Inputs, count_outputs: CountOutputs) -> Inputs:
    """Return the inputs that are ``given``, and all others that the experiment needs. A store gives its series."""
    folder = given.folder
    inputs = replace(given, files=read_declared_files(sweep.written, folder)) if folder else given
    inputs = _with_code(inputs, written, sweep)
    with errors_at(sweep.design.choices_at(0)):
        document = sweep.document_at(0)
        document = changed(document, sweep.stand_ins(document))
        document["model"] = complete_model(document["model"])
        require_basics(document["model"], "model")
    if "inputs" in document and "file" not in document["inputs"]:
        raise missing("inputs.file")
    document = changed(document, {path: written.data[path] for path in SERIES_PATHS if path in written.data})

    files = OpenFiles(document, folder, dict(given.numbers), dict(given.dimensions), [*given.doubts, *sweep.doubts])
    table = _read_observations(files, folder) if folder and "file" in document["observations"] else None
    if folder and "inputs" in document:
        inputs = replace(inputs, series=read_input_table(files, folder, table))
    read_number_files(sweep, files)
    inputs = replace(inputs, numbers=files.numbers)
    if table:
        outputs = count_outputs(with_numbers(document, inputs, document["model"]["size"]), inputs)
        inputs = _with_observations(inputs, table, outputs, files, sweep)

    sample = {axis.path: axis.values for axis in sweep.axes if axis.is_sampled}
    doubts = [*files.doubts, *require_one_order(files.dimensions)]
    return replace(inputs, sample=sample or given.sample, dimensions=files.dimensions, doubts=doubts)


def _with_code(inputs: Inputs, written: Written, sweep: Sweep) -> Inputs:
    """A truth with no model of its own has the one that is written, even where the filters' is swept."""
    names_at = {path: sweep.choices_of(path) for path in ROLES}
    if not is_twin(sweep.written):
        del names_at["truth.model.name"]
    elif None in names_at["truth.model.name"]:
        names_at["model.name"] = [*names_at["model.name"], lookup(sweep.written, "model.name")]
    if is_twin(sweep.written):
        names_at["observations.distribution"] = [
            *names_at["observations.distribution"],
            distribution_name(sweep.written),
        ]
    for path, names in names_at.items():
        for name in names:
            if isinstance(name, str) and name not in ROLES[path].built_in:
                inputs = inputs.with_code(name, ROLES[path], path, written.functions.get(name))
    return inputs


def _read_observations(files: OpenFiles, folder: Path) -> "ObservationTable":
    table = read_observation_table(files.document["observations"], files.document["model"], folder)
    files.doubts.extend(table.doubts)
    for column, dimensions in table.dimensions.items():
        if len(dimensions) > 1:
            files.note_dimensions(dimensions, "observations.file", repr(split_column(column)[0]))
    return table


def _with_observations(
    inputs: Inputs, table: "ObservationTable", outputs: int, files: OpenFiles, sweep: Sweep
) -> Inputs:
    """Match the table's columns to the ``outputs`` that can be observed."""
    assert inputs.folder is not None
    document = files.document
    observations = document["observations"]
    observes_cells = "locations" not in observations and users_operator(document) is None
    names = files.names_in(CELLS if observes_cells else SITES)
    driving = input_columns(document["inputs"]).values() if shares_observation_file(document) else ()
    observations = observations | {"file": source_of(observations, "observations", inputs.folder)}
    targets = names
    if observes_cells and "columns" not in observations and lookup(document, "state.names"):
        targets = [document["state"]["names"]]
    elif observes_cells and not names:
        targets = files.state_names_for(list(dict.fromkeys(table.stations.values())))
    pairing = pair_columns(table, observations, outputs, targets, driving)

    keys = observations.get("columns", ())
    is_whole = not keys or any(len(columns_named(key, table.columns)) > 1 for key in keys)
    is_by_position = False
    for column, dimensions in table.dimensions.items():
        if len(dimensions) == 1 and is_whole and column in pairing.variable_of.keys() - pairing.joined:
            is_by_position = True
            if outputs == document["model"]["size"] and "locations" not in observations:
                files.note_dimensions(dimensions, "observations.file", repr(split_column(column)[0]))
    if observes_cells:
        _note_names(pairing.variable_of, names, files)
    if pairing.is_reordered or (table.has_sorted_stations and (is_by_position or pairing.joined)):
        _refuse_lists_of_errors(changed(sweep.written, sweep.design.choices_at(0)), list(pairing.variable_of))

    record = measurements_of(table, pairing, observations, document["model"]["dt"])
    stations = {column: table.stations[column] for column in pairing.variable_of if column in table.stations}
    if observations.get("simulate"):
        return replace(inputs, pattern=record, stations=stations)
    return replace(inputs, measurements=record, stations=stations)


def _note_names(variable_of: dict[str, int], names_of_cells: Names, files: OpenFiles) -> None:
    """Keep the order of the observed quantities and that of the cells, which no other file may contradict."""
    from nenkf_dask.readers.cells import Dimension

    columns = sorted(variable_of, key=variable_of.__getitem__)
    quantities = tuple(dict.fromkeys(split_column(column)[0] for column in columns))
    files.dimensions["observations.file"] = [Dimension("column", len(quantities), quantities, has_names=True)]
    for number, names in enumerate(names_of_cells, 1):
        origin = f"{CELLS} (its column of names {number})" if number > 1 else CELLS
        files.dimensions[origin] = [Dimension("row", len(names), tuple(names), has_names=True)]


def _refuse_lists_of_errors(written: Document, columns: list[str]) -> None:
    """Where the files list their stations in different orders, nothing says which of those such a list follows."""

    def is_by_field(value: object) -> bool:
        return isinstance(value, list) and len(value) == field_count(written) != len(columns)

    varied = list(written.get("grid", {}))
    varied += [*(lookup(written, "sample.range") or {}), *(lookup(written, "estimate.prior") or {})]
    keys = ("error_std", "error_covariance", "detection_limit")
    for path in (*(f"observations.{key}" for key in keys), "filter.observation_std"):
        values = [*values_of(written, path), *(lookup(written, f"estimate.prior.{path}") or {}).values()]
        differ = any(
            isinstance(value, list) and len(np.unique(value)) > 1 and not is_by_field(value) for value in values
        )
        indexed = lookup(written, path) or lookup(written, "observations.error_std")
        if differ or (any(other.startswith(f"{path}[") for other in varied) and not is_by_field(indexed)):
            raise invalid(
                path,
                f"has a value for each column, but the files list the stations in different orders. Name the "
                f"columns in the order of that list, as in observations.columns = {{ {columns[0]!r} = 0, ... }}.",
            )
