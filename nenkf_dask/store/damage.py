"""Find what a store has lost, as by a purge, a broken copy, or a copy that was made while it was being written.

Zarr reads an absent chunk as blank values, with no error. So a run counts as finished only if each of its variables
has the checksum that was written before its status, and a fixed array is trusted only with its checksum too.

Stores of formats 1 and 2 have no checksums, nor has a copy that xarray saved. A value only ever changes from blank to
its final value, so there a loss shows as a blank where a result must be. That rule never doubts a good run, but it
cannot see a loss where a blank is a possible result.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.catalogue import ESTIMATE_METHODS, SCORE_OUTPUTS
from nenkf_dask.experiment.sweep.axis import Axis
from nenkf_dask.store import kept_inputs
from nenkf_dask.store.checksums import CHECKSUM, checksums, digest_of, is_blank, mark_of
from nenkf_dask.store.contents import Contents
from nenkf_dask.store.provenance import MEASUREMENT_ARRAYS, stored_measurements
from nenkf_dask.store.status import CHECKSUMS, FINISHED, WORK, Status

# Every run that is done has these, in any format, unless its reason says that it lost a filter.
_OF_THE_FILTER = ("log_likelihood", "spread", "analysis_mean", "analysis_spread")
_OF_A_TWINS_FILTER = ("rmse", "rmse_pooled", "truth")
_OF_ONE_METHOD = ("theta", "posterior", "prior", "log_evidence", "filter_runs")
_HISTORIES = ("cycle", "outer_cycle", "draw")  # the dimensions along which a run leaves no gap


@dataclass(frozen=True)
class LostRuns:
    """The runs that a store shows as finished, although values of theirs are missing."""

    status: Array  # in the shape that it has on the disk, with those runs as pending
    runs: Array  # their numbers
    variables: list[str]  # in which values are missing

    def sentence(self) -> str:
        """Say what is missing, or nothing if all is there."""
        if len(self.runs) == 0:
            return ""
        return f"{len(self.runs):,} of the finished runs have lost values, in {', '.join(self.variables)}."


def lost_runs(store: Contents, most_bytes: float = math.inf) -> LostRuns:
    """Check each finished run. A variable of over ``most_bytes`` is read only where it has an absent or empty file."""
    status = np.nan_to_num(store.read("status")).astype(np.int8)  # xarray's ``where`` may have made it NaN.
    if store.metadata.has_checksums:
        lost_in = _with_wrong_checksums(store, status.ravel(), most_bytes)
    else:
        lost_in = _with_blanks(store, status.ravel(), most_bytes)
    runs = np.unique(np.concatenate(list(lost_in.values())))
    status.flat[runs] = Status.PENDING
    return LostRuns(status, runs, [name for name, lost in lost_in.items() if len(lost)])


def _with_wrong_checksums(store: Contents, status: Array, most_bytes: float) -> dict[str, Array]:
    """Return the numbers of the runs that have lost values, by variable."""
    names = store.array(CHECKSUMS).attrs["variables"]
    expected = store.read(CHECKSUMS).reshape(len(status), len(names))
    of_status = expected[:, names.index("status")]
    is_finished = np.isin(status, FINISHED)
    is_recorded = of_status == checksums(status) + mark_of(store.attributes)
    lost_in = {
        CHECKSUMS: np.flatnonzero(is_finished & ~is_recorded),
        "status": np.flatnonzero((status == Status.SKIPPED) & (of_status != 0)),  # That is a search's fill value.
    }
    for column, name in enumerate(names):
        if name != "status":
            runs = _runs_to_read(store, name, is_finished & is_recorded, most_bytes)
            found = np.zeros(len(runs), CHECKSUM)
            for rows, values in store.of_runs(name, runs):
                found[rows] = checksums(values)
            lost_in[name] = runs[found != expected[runs, column]]
    return lost_in


def _with_blanks(store: Contents, status: Array, most_bytes: float) -> dict[str, Array]:
    """Find the lost runs by variable, without checksums. Every variable is read, since a chunk may also be cut."""
    experiment = json.loads(store.attributes["experiment"])
    swept = [*experiment.get("grid", {}), *experiment.get("sample", {}).get("range", {})]
    may_be_padded = "file" in experiment.get("sample", {})
    may_be_padded |= any(path == "cycles" or path.startswith("estimate.") for path in swept)
    is_done = status == Status.DONE
    is_flawless = is_done.copy()
    for rows, reasons in store.of_runs("reason", np.arange(len(status))):
        is_flawless[rows] &= is_blank(reasons)
    needed_by = dict.fromkeys(_OF_THE_FILTER, is_flawless)
    if not store.attributes["observations_digest"]:
        needed_by |= dict.fromkeys(_OF_A_TWINS_FILTER, is_flawless)
    if "posterior" not in store and "score" not in experiment:  # A score that was chosen may be NaN.
        needed_by[store.attributes["score"]] = is_done
    if not ("theta" in store and "posterior" in store):  # A sweep over both kinds leaves each one's blank in the other.
        needed_by |= dict.fromkeys(_OF_ONE_METHOD, is_done)
    needed_by |= {"reason": status == Status.DIVERGED, "estimate": is_done, "estimate_std": is_done}

    of_estimates = [output.name for method in ESTIMATE_METHODS.values() for output in method.outputs]
    lost_in = {}
    for name in filter(store.__contains__, dict.fromkeys([*needed_by, *SCORE_OUTPUTS, *of_estimates])):
        runs = _runs_to_read(store, name, np.isin(status, FINISHED), most_bytes)
        is_lost = np.zeros(len(runs), bool)
        for rows, values in store.of_runs(name, runs):
            if name in needed_by:
                has_gap = _has_gap(values, store.own_dimensions(name), may_be_padded)
                is_lost[rows] = has_gap & needed_by[name][runs[rows]]
        lost_in[name] = runs[is_lost | _lie_in(store, name, store.cut_chunks(name))[runs]]
    return lost_in


def _has_gap(values: Array, dimensions: tuple[str, ...], may_be_padded: bool) -> Array:
    """Say which runs of ``values`` (runs, ...) are blank altogether, or at some step of a history."""
    is_there = ~is_blank(values)
    histories = [1 + axis for axis, dimension in enumerate(dimensions) if dimension in _HISTORIES]
    is_there = np.moveaxis(is_there, histories[0], 1) if histories else is_there[:, None]
    steps = np.asarray(is_there.reshape(*is_there.shape[:2], -1).any(axis=2))  # (runs, steps)
    if may_be_padded:
        return ~steps[:, 0] | (steps[:, 1:] > steps[:, :-1]).any(axis=1)
    return np.asarray(~steps.all(axis=1))


def _runs_to_read(store: Contents, name: str, wanted: Array, most_bytes: float) -> Array:
    """Return the numbers of the runs of the mask ``wanted`` in which to check a variable."""
    array = store.array(name)
    if array.size * array.dtype.itemsize <= most_bytes or not wanted.any():
        return np.flatnonzero(wanted)
    suspects = [index for index, size in _file_sizes(store, name) if not size]
    return np.flatnonzero(wanted & _lie_in(store, name, suspects))


def find_cut_chunks(store: Contents, name: str, wanted: Array) -> None:
    """Have the store take note of a variable's cut chunks among those that hold the runs of the mask ``wanted``."""
    present = [index for index, size in _file_sizes(store, name) if size is not None]
    for _ in store.of_runs(name, np.flatnonzero(wanted & _lie_in(store, name, present))):
        pass


def _file_sizes(store: Contents, name: str) -> Iterator[tuple[tuple[int, ...], int | None]]:
    """Yield the index of each of an array's chunks, and the bytes of its file, or None if it has none."""
    array = store.array(name)
    for index in np.ndindex(array.cdata_shape):
        file = store.path / name / array.metadata.encode_chunk_key(index)
        yield index, file.stat().st_size if file.exists() else None


def _lie_in(store: Contents, name: str, chunks: list[tuple[int, ...]]) -> Array:
    """Return a mask of the runs that have values in any of a variable's chunks, which are given by their indices."""
    lengths = store.array(name).chunks
    axes = [store.dimensions(name).index(dimension) for dimension in store.dimensions("status")]
    mask = np.zeros(store.array("status").shape, bool)
    for index in chunks:
        mask[tuple(slice(index[axis] * lengths[axis], (index[axis] + 1) * lengths[axis]) for axis in axes)] = True
    return mask.ravel()


def lost_fixed_arrays(store: Contents) -> list[str]:
    """Return the names of the coordinates and the observations that are not as the run wrote them."""
    if store.metadata.has_checksums:
        digests = store.array(CHECKSUMS).attrs["fixed"]
        return [name for name, digest in digests.items() if name not in store or digest_of(store.read(name)) != digest]
    is_fit = store.attributes.get("kind") == "offline"
    lost = [] if is_fit else [name for name in store.dimensions("status") if name not in store]
    fixed = [name for name in store.metadata.nodes if name in store and (is_fit or _is_fixed(store, name))]
    lost += [name for name in fixed if _looks_lost(store, name)]
    digest = store.attributes.get("observations_digest")
    is_original = (store.path / WORK).is_dir()  # A copy that xarray saved may hold a part of the times on purpose.
    if digest and is_original and not lost and stored_measurements(store).digest != digest:
        lost += [name for name in MEASUREMENT_ARRAYS if name in store]
    return lost


def _is_fixed(store: Contents, name: str) -> bool:
    is_coordinate = store.dimensions(name) == (name,) or "path" in store.array(name).attrs
    return is_coordinate or name in (*MEASUREMENT_ARRAYS, "location")


def _looks_lost(store: Contents, name: str) -> bool:
    """Tell whether a fixed array without a checksum is cut, or holds what only an absent chunk would leave in it."""
    values = store.read(name)
    if store.cut_chunks(name):
        return True
    if name == "observed_variable" or name.endswith("_error"):  # These may be blank.
        return False
    path = store.array(name).attrs.get("path")
    listed = json.loads(store.attributes.get("experiment", "{}")).get("grid", {}).get(path)
    if isinstance(listed, list) and not set(values.ravel().tolist()) <= set(Axis(path, listed).labels):
        return True
    if store.dimensions(name) == (name,) and len(set(values.tolist())) < len(values):
        return True
    if values.dtype.kind in "biu":
        return values.size > 1 and bool(is_blank(values).all())
    return bool(is_blank(values).all() if name in MEASUREMENT_ARRAYS else is_blank(values).any())


def has_lost_kept_inputs(store: Contents) -> bool:
    return store.metadata.has_checksums and kept_inputs.size(store.path) != store.array(CHECKSUMS).attrs["kept_inputs"]
