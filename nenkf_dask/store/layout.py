"""The arrays and attributes of a store. ``docs/reference/store.md`` describes them for readers."""

import json
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from nenkf_dask import __version__
from nenkf_dask.estimators.posterior import POSTERIOR
from nenkf_dask.experiment.added_methods import code_of_added_methods, is_added
from nenkf_dask.experiment.axis import POINT
from nenkf_dask.experiment.doubts import doubts_about
from nenkf_dask.experiment.plan import Plan
from nenkf_dask.methods.declarations import Output
from nenkf_dask.simulation.scoring import score_dimensions
from nenkf_dask.space.points import Points
from nenkf_dask.store import kept_inputs
from nenkf_dask.store.provenance import input_attributes, measurement_arrays
from nenkf_dask.store.status import FORMAT_VERSION, WORK, Status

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
_DESCRIPTIONS = {
    "rank": "members below the verifying value",
    "wildest": "place among the largest innovations",
    "observation": "position among the observations of one time",
}


@dataclass(frozen=True)
class Coordinate:
    """The labels along one dimension."""

    values: Sequence[Any]
    description: str


def variables(plan: Plan) -> dict[str, Output]:
    """The arrays that a plan's runs fill, as its methods declare them."""
    system = plan.variants[0].system
    outputs = [_STATUS, _REASON]
    verified = "analysis against the truth" if system.has_truth else "forecast against the observations"
    for score in system.scores:
        for output in score.outputs:
            description = output.description.replace("{verified}", verified)
            # A reader that lacks an added score's file can still show it.
            is_shown = output.in_summary and not output.dimensions and is_added(score)
            attributes = output.attributes | ({"in_summary": 1} if is_shown else {})
            outputs.append(replace(output, description=description, attributes=attributes))
    for variant in plan.variants:
        if variant.system.estimator:
            outputs += variant.system.estimator.method.outputs
        if variant.system.sampler:
            outputs += POSTERIOR.outputs
    if system.keeps_trajectory:
        outputs += _ANALYSIS
        if system.has_truth:
            outputs.append(_TRUTH)
    return {output.name: output for output in outputs}


def _coordinates(plan: Plan) -> dict[str, Coordinate]:
    """Those of every dimension that a variable may have. Where the grid changes a length, it is the longest."""
    systems = [variant.system for variant in plan.variants]
    outer_cycles = max(system.estimator.outer_cycles if system.estimator else 0 for system in systems)
    samplers = [system.sampler for system in systems if system.sampler]
    draws = max((sampler.draws for sampler in samplers), default=0)
    generations = max((sampler.most_generations for sampler in samplers), default=0)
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
        "variable": Coordinate(range(systems[0].model.size), "state variable"),
    }
    with_distinct_sizes = {system.sizes: system for system in systems}.values()
    lengths = [entry for system in with_distinct_sizes for entry in score_dimensions(system).items()]
    for dimension, length in sorted(lengths, reverse=True):
        coordinates.setdefault(dimension, Coordinate(range(length), _DESCRIPTIONS.get(dimension, dimension)))
    return coordinates


def _chunks(shape: tuple[int, ...], dtype: Any) -> tuple[int, ...]:
    """The shape of a chunk of about ``_CHUNK_BYTES``. It is filled from the last dimension backwards."""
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
    """A new array that reads as NaN, "" or the whole number ``empty`` until it is written."""
    return group.create_array(
        name,
        shape=shape,
        dtype=dtype,
        chunks=_chunks(shape, dtype),
        fill_value=_fill_value(dtype, empty),
        dimension_names=dimensions,
        chunk_key_encoding={"name": "default", "separator": "."},  # A folder per chunk would double the inodes.
        attributes=attributes,
        overwrite=True,  # An upgrade that was cut short may have left an array that the store does not list.
    )


def add_values(group: zarr.Group, name: str, dimensions: tuple[str, ...], values: Any, **attributes: Any) -> None:
    """A new array with its values."""
    values = np.asarray(values)
    dtype = str if values.dtype.kind == "U" else values.dtype
    array = add_array(group, name, dimensions, values.shape, dtype, **attributes)
    array[...] = values


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Zarr's warnings about consolidated metadata, and about the lock and the checkpoints in the store."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata")
        warnings.filterwarnings("ignore", message="Object at .* is not recognized")
        yield


def consolidate(folder: Path) -> None:
    """Gather the metadata in one file, without which xarray warns each time it opens the store."""
    with _quiet():
        zarr.consolidate_metadata(folder)


def set_attribute(group: zarr.Group, name: str, value: str | int) -> None:
    """Change one attribute of a whole store."""
    with _quiet():
        group.attrs[name] = value


def versions() -> str:
    """The software that writes a store, as JSON."""
    libraries = ("numpy", "numba", "dask", "distributed", "xarray", "zarr")
    return json.dumps({"nenkf-dask": __version__, **{name: version(name) for name in libraries}})


def create(folder: Path, plan: Plan) -> None:
    """Lay out an empty store in ``folder``."""
    attributes = {
        "format_version": FORMAT_VERSION,
        "experiment": json.dumps(plan.resolved),
        "experiment_file": plan.text,
        "versions": versions(),
        "score": plan.score,
        "true_values": json.dumps(plan.true_values()),
        "added_methods": json.dumps(code_of_added_methods(plan)),
        "doubts": json.dumps(doubts_about(plan)),
        **input_attributes(plan.inputs),
    }
    if plan.search:
        attributes["refine"] = json.dumps(plan.search)
    group = zarr.create_group(folder, attributes=attributes)
    group.create_group(WORK)
    kept_inputs.save(plan.inputs, folder / WORK)
    add_missing_variables(group, plan)
    if not (plan.valid.all() or plan.search):
        status: Any = group["status"]
        of_points = np.where(plan.valid, Status.PENDING, Status.SKIPPED).reshape(*plan.shape, 1)
        status[...] = np.broadcast_to(of_points, status.shape)
    for array in measurement_arrays(plan.inputs):
        add_values(group, array.name, array.dimensions, array.values, long_name=array.description, **array.attributes)
    space = plan.variants[0].system.filter.space
    if isinstance(space, Points):
        add_values(group, "location", ("cell", "axis"), space.coordinates, long_name="coordinates of the cell")
    consolidate(folder)


def add_missing_variables(group: zarr.Group, plan: Plan) -> bool:
    """Add those of a plan's arrays that the store lacks, with their coordinates, and say whether there were any."""
    missing = [output for output in variables(plan).values() if output.name not in group]
    coordinates = _coordinates(plan)
    axes = {axis.name: axis for axis in plan.axes}
    sampled = [axis.name for axis in plan.axes if axis.is_sampled]
    used_coordinates = set(sampled)
    for output in missing:
        dimensions = (*plan.design.dimensions, "repeat", *output.dimensions)
        shape = tuple(len(coordinates[dimension].values) for dimension in dimensions)
        # A search marks the runs that it wants, and the rest stay skipped.
        empty = int(Status.SKIPPED) if output is _STATUS and plan.search else 0
        attributes = {"long_name": output.description, **output.attributes}
        if sampled:
            attributes["coordinates"] = " ".join(sampled)  # That tells xarray which arrays describe the points.
        add_array(group, output.name, dimensions, shape, output.dtype, empty, **attributes)
        used_coordinates.update(dimensions)
    for name in sorted(used_coordinates):
        if name in group:
            continue
        attributes = {"long_name": coordinates[name].description}
        dimension = name
        if name in axes:
            attributes["path"] = axes[name].path
            dimension = axes[name].dimension
        add_values(group, name, (dimension,), coordinates[name].values, **attributes)
    return bool(missing)
