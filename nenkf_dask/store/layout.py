"""The arrays and attributes of a store. ``docs/reference/store.md`` describes them for readers."""

import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from nenkf_dask import __version__
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.planning.added_methods import code_of_added_methods, is_added
from nenkf_dask.experiment.planning.doubts import doubts_about
from nenkf_dask.experiment.planning.plan import Plan, Variant
from nenkf_dask.experiment.planning.prediction_plan import PredictionPlan
from nenkf_dask.experiment.sweep.axis import POINT
from nenkf_dask.methods.declarations import Output
from nenkf_dask.prediction.mixture import QUANTILES
from nenkf_dask.simulation.scoring import score_dimensions
from nenkf_dask.space.points import Points
from nenkf_dask.store import kept_inputs
from nenkf_dask.store.checksums import CHECKSUM, digest_of
from nenkf_dask.store.files import write_whole
from nenkf_dask.store.metadata import METADATA_COPY, METADATA_FILE, Metadata, read_metadata
from nenkf_dask.store.provenance import FixedArray, edition_warnings, input_attributes, measurement_arrays
from nenkf_dask.store.status import CHECKSUMS, FORMAT_VERSION, WORK, Status

# Chunks of this size make few files of a large grid, and leave little to rewrite when a result arrives.
_CHUNK_BYTES = 2**18
_TEXT_BYTES = 32  # what one text is taken to need

_STATUS = Output(
    "status",
    "what became of the run",
    dtype=np.int8,
    attributes={
        "flag_values": [int(code) for code in Status],
        "flag_meanings": " ".join(code.name.lower() for code in Status),
    },
)
_REASON = Output("reason", "why the run, or one of its inner filters, diverged or failed", dtype=str)
_ANALYSIS = (
    Output("analysis_mean", "analysis mean", ("cycle", "variable")),
    Output("analysis_spread", "analysis spread", ("cycle", "variable")),
)
_TRUTH = Output("truth", "true state", ("cycle", "variable"))
_OF_ANY_TIMELINE = ("observed_variable", "date")
_DESCRIPTIONS = {
    "rank": "members below the verifying value",
    "bin": "bin of a climate's histogram",
    "wildest": "place among the largest innovations",
    "observation": "position among the observations of one time",
}


@dataclass(frozen=True)
class Coordinate:
    values: Sequence[Any]
    description: str


def variables(variants: Sequence[Variant]) -> dict[str, Output]:
    """Return the arrays that the runs of these variants fill, as their methods declare them."""
    system = variants[0].system
    outputs = [_STATUS, _REASON]
    verified = "analysis against the truth" if system.has_truth else "forecast against the observations"
    for score in system.scores:
        for output in score.outputs:
            description = output.description.replace("{verified}", verified)
            # A reader that lacks an added score's file can still show it.
            is_shown = output.in_summary and not output.dimensions and is_added(score)
            attributes = output.attributes | ({"in_summary": 1} if is_shown else {})
            outputs.append(replace(output, description=description, attributes=attributes))
    for variant in variants:
        if not variant.system.prediction:
            outputs += variant.system.filter.outputs
        if variant.system.estimator:
            outputs += variant.system.estimator.method.outputs
        if variant.system.strategy:
            outputs += variant.system.strategy.outputs
    for axis in variants[0].proposed:
        attributes = {"proposed": axis.path, "whole": int(isinstance(axis.values[0], int))}
        outputs.append(Output(axis.name, axis.path, attributes=attributes))
    if system.keeps_trajectory:
        outputs += _ANALYSIS
        if system.has_truth:
            outputs.append(_TRUTH)
    return {output.name: output for output in outputs}


def coordinates_of(plan: Plan, variants: Sequence[Variant]) -> dict[str, Coordinate]:
    """Label every dimension that a variable may have. Where these variants differ, the longest counts."""
    systems = [variant.system for variant in variants]
    outer_cycles = max(system.estimator.outer_cycles if system.estimator else 0 for system in systems)
    budgets = [system.strategy.budget for system in systems if system.strategy]
    draws = max((budget.draws for budget in budgets), default=0)
    generations = max((budget.generations for budget in budgets), default=0)
    coordinates = {}
    for axis in plan.axes:
        coordinates[axis.name] = Coordinate(axis.labels, axis.path)
        if axis.is_sampled:
            coordinates[POINT] = Coordinate(range(len(axis.values)), "point of the sample")
    coordinates |= {
        "repeat": Coordinate(range(plan.repeats), "repeat"),
        "parameter": Coordinate(plan.parameters, "estimated setting"),
        "outer_cycle": Coordinate(range(outer_cycles + 1), "outer updates so far; 0 is the prior"),
        "member": Coordinate(range(max(system.filters for system in systems)), "inner filter"),
        "draw": Coordinate(range(draws), "draw"),
        "generation": Coordinate(range(1, generations + 1), "generations of the sampler so far"),
        "cycle": Coordinate(range(max(system.cycles for system in systems)), "analysis cycle"),
        "variable": Coordinate(systems[0].variable_names or range(systems[0].model.size), "state variable"),
        "lead": Coordinate(systems[0].labels["lead"], "cycles from the analysis to the forecast's verification"),
        "field": Coordinate(systems[0].field_labels, "field of the state"),
    }
    if isinstance(plan, PredictionPlan):
        coordinates |= _coordinates_of_prediction(plan)
    with_distinct_sizes = {system.sizes: system for system in systems}.values()
    lengths = [entry for system in with_distinct_sizes for entry in score_dimensions(system).items()]
    for dimension, length in sorted(lengths, reverse=True):
        coordinates.setdefault(dimension, Coordinate(range(length), _DESCRIPTIONS.get(dimension, dimension)))
    return coordinates


def _coordinates_of_prediction(plan: PredictionPlan) -> dict[str, Coordinate]:
    return {
        "time": Coordinate(plan.timeline.times.tolist(), "model time"),
        "column": Coordinate(plan.timeline.columns, "column of the observations"),
        "quantile": Coordinate(QUANTILES, "probability of a value up to the quantile"),
        "path": Coordinate(range(plan.order.paths), "whole trajectory"),
    }


def _chunks(shape: tuple[int, ...], dtype: Any) -> tuple[int, ...]:
    """Return the shape of a chunk of about ``_CHUNK_BYTES``. It is filled from the last dimension backwards."""
    item_bytes = _TEXT_BYTES if dtype is str else np.dtype(dtype).itemsize
    room = _CHUNK_BYTES // item_bytes
    chunks = []
    for length in reversed(shape):
        pieces = math.ceil(length / max(room, 1))
        chunks.append(math.ceil(length / pieces))
        room //= length
    return tuple(reversed(chunks))


def _fill_value(dtype: Any, empty: int) -> str | float:
    if dtype is str:
        return ""
    if np.dtype(dtype).kind == "f":
        return math.nan
    return empty


def add_array(
    group: zarr.Group,
    name: str,
    dimensions: tuple[str, ...],
    shape: tuple[int, ...],
    dtype: Any,
    empty: int = 0,
    **attributes: Any,
) -> zarr.Array:
    """Add an array that reads as NaN, "" or the whole number ``empty`` until it is written."""
    return group.create_array(
        name,
        shape=shape,
        dtype=dtype,
        chunks=_chunks(shape, dtype),
        fill_value=_fill_value(dtype, empty),
        dimension_names=dimensions,
        chunk_key_encoding={"name": "default", "separator": "."},  # A folder per chunk would double the inodes.
        attributes=attributes,
        overwrite=True,  # A repair replaces what is left of an array.
    )


def add_values(group: zarr.Group, name: str, dimensions: tuple[str, ...], values: Any, **attributes: Any) -> None:
    values = np.asarray(values)
    dtype = str if values.dtype.kind == "U" else values.dtype
    array = add_array(group, name, dimensions, values.shape, dtype, **attributes)
    array[...] = values


def save_metadata(folder: Path, metadata: Metadata) -> None:
    """Write the root's file, without which xarray warns each time that it opens the store, and then its copy."""
    write_whole(folder / METADATA_FILE, metadata.as_root())
    if metadata.has_checksums:
        write_whole(folder / METADATA_COPY, metadata.as_root())


def consolidate(folder: Path, **attributes: str | int) -> None:
    """Gather the arrays' metadata in the root's file, and change these attributes of the whole store."""
    metadata = read_metadata(folder)
    save_metadata(folder, replace(metadata, attributes=metadata.attributes | attributes))


def versions() -> str:
    libraries = ("numpy", "numba", "dask", "distributed", "xarray", "zarr")
    return json.dumps({"nenkf-dask": __version__, **{name: version(name) for name in libraries}})


def create(folder: Path, plan: Plan) -> None:
    attributes = {
        "format_version": FORMAT_VERSION,
        "edition": plan.inputs.edition,
        "experiment": json.dumps(plan.resolved),
        "experiment_as_written": json.dumps(plan.written),
        "experiment_file": plan.text,
        "versions": versions(),
        "score": plan.score,
        "true_values": json.dumps(plan.true_values()),
        "added_methods": json.dumps(code_of_added_methods(plan)),
        "doubts": json.dumps(doubts_about(plan) + edition_warnings(plan)),
        **input_attributes(plan.inputs),
    }
    if plan.search:
        attributes["refine"] = json.dumps(plan.search)
    if plan.adaptive:
        attributes["adaptive"] = json.dumps({"score": plan.ranking_score, "batch": plan.adaptive.batch})
    if isinstance(plan, PredictionPlan):
        attributes |= {"kind": "prediction", "prediction": json.dumps(plan.description())}
        if plan.order.difference:
            attributes["compiled_difference"] = plan.order.difference
    group = zarr.create_group(folder, attributes=attributes)
    _require_distinct_folders(folder, plan)
    group.create_group(WORK)
    kept_inputs.save(plan.inputs, folder / WORK)
    add_missing_variables(group, plan)
    if plan.skipped.any() and not plan.search:
        status: Any = group["status"]
        status[...] = np.where(plan.skipped, Status.SKIPPED, Status.PENDING).reshape(status.shape)
    fixed = fixed_arrays(plan)
    for array in fixed.values():
        add_fixed(group, array)
    names = list(variables(plan.variants))
    dimensions = (*plan.design.dimensions, "repeat", "checked_variable")
    shape = (*plan.shape, plan.repeats, len(names))
    digests = {name: digest_of(array.values) for name, array in fixed.items()}
    size = kept_inputs.size(folder)
    add_array(group, CHECKSUMS, dimensions, shape, CHECKSUM, variables=names, fixed=digests, kept_inputs=size)
    consolidate(folder)


def _require_distinct_folders(folder: Path, plan: Plan) -> None:
    """Refuse two swept paths whose coordinates would share a folder, on a disk that ignores case."""
    if not (folder / METADATA_FILE.upper()).exists():
        return
    for first, second in itertools.combinations(plan.axes, 2):
        if first.name.casefold() == second.name.casefold():
            raise InputError(
                f"{first.path} and {second.path} would share one folder of the store, since this disk ignores the "
                "case of letters. Rename one of the two."
            )


def add_missing_variables(group: zarr.Group, plan: Plan) -> None:
    """Add those of the runs' arrays that the store lacks."""
    missing = [output for output in variables(plan.variants).values() if output.name not in group]
    lengths = {name: len(coordinate.values) for name, coordinate in coordinates_of(plan, plan.variants).items()}
    if "generation" in group:  # An earlier release allowed for another number of them.
        stored: Any = group["generation"]
        lengths["generation"] = stored.shape[0]
    sampled = [axis.name for axis in plan.axes if axis.is_sampled and not plan.adaptive]
    has_dates = isinstance(plan, PredictionPlan) and plan.timeline.dates is not None
    for output in missing:
        dimensions = (*plan.design.dimensions, "repeat", *output.dimensions)
        shape = tuple(lengths[dimension] for dimension in dimensions)
        # A search marks the runs that it wants, and the rest stay skipped.
        empty = int(Status.SKIPPED) if output is _STATUS and plan.search else 0
        attributes = {"long_name": output.description, **output.attributes}
        if sampled:
            attributes["coordinates"] = " ".join(sampled)  # That tells xarray which arrays describe the points.
        if has_dates and "time" in dimensions:
            attributes["coordinates"] = "date"
        add_array(group, output.name, dimensions, shape, output.dtype, empty, **attributes)


def fixed_arrays(plan: Plan) -> dict[str, FixedArray]:
    """Return the arrays that no run changes: the coordinates, a user's observations and the cells' locations."""
    coordinates = coordinates_of(plan, plan.variants)
    arrays = measurement_arrays(plan.inputs.measurements) if plan.inputs.measurements else []
    if isinstance(plan, PredictionPlan):
        if not arrays:  # A twin's observations belong to its repeats.
            arrays = [array for array in measurement_arrays(plan.timeline) if array.name in _OF_ANY_TIMELINE]
        is_forecast = np.arange(len(plan.timeline.times)) >= plan.observed_cycles
        arrays.append(FixedArray("is_forecast", ("time",), is_forecast, "whether the time lies beyond the record"))
    for axis in plan.axes:
        if not (axis.is_sampled and plan.adaptive):
            arrays.append(FixedArray(axis.name, (axis.dimension,), axis.labels, axis.path, {"path": axis.path}))
    used = {name for output in variables(plan.variants).values() for name in output.dimensions}
    used |= {"repeat", POINT}.intersection(coordinates)
    for name in sorted(used):
        arrays.append(FixedArray(name, (name,), coordinates[name].values, coordinates[name].description))
    space = plan.variants[0].system.filter.space
    if isinstance(space, Points):
        arrays.append(FixedArray("location", ("cell", "axis"), space.coordinates, "coordinates of the cell"))
    return {array.name: array for array in arrays}


def add_fixed(group: zarr.Group, array: FixedArray) -> None:
    """Write one of those, in place of any array of its name."""
    add_values(group, array.name, array.dimensions, array.values, long_name=array.description, **array.attributes)
