"""Write again those parts of a store that take no run: its metadata, its fixed arrays and its kept inputs."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import zarr

from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.store import kept_inputs, layout
from nenkf_dask.store.checksums import digest_of
from nenkf_dask.store.contents import Contents
from nenkf_dask.store.damage import has_lost_kept_inputs, lost_fixed_arrays
from nenkf_dask.store.files import DurableStore, OccupiedError, write_whole
from nenkf_dask.store.metadata import METADATA_COPY, METADATA_FILE, read_node
from nenkf_dask.store.provenance import MEASUREMENT_ARRAYS
from nenkf_dask.store.status import CHECKSUMS, WORK


def not_continuable(path: Path) -> OccupiedError:
    """Return the refusal of a store that can be read, but in which no result can be put."""
    return OccupiedError(
        f"{path} is not laid out as a run wrote it, or lacks a part of its folder {WORK}, as happens when xarray saves "
        "it.",
        more=f", with --reuse {path} to keep its runs",
    )


def restore_metadata(store: Contents) -> None:
    """Write each file of metadata that is absent or cut, and the root's if it has lost the attributes."""
    for name, node in store.metadata.nodes.items():
        file = store.path / name / METADATA_FILE
        if not read_node(file):
            file.parent.mkdir(parents=True, exist_ok=True)
            write_whole(file, json.dumps(node, indent=2).encode())
    roots = [METADATA_FILE, METADATA_COPY] if store.metadata.has_checksums else [METADATA_FILE]
    if any(read_node(store.path / file).get("attributes") != store.attributes for file in roots):
        layout.save_metadata(store.path, store.metadata)


def remove_cut_chunks(store: Contents, name: str) -> None:
    """Delete the chunks of an array that have been found to be cut, so that they can be written again."""
    for index in store.cut_chunks(name):
        key = f"{name}/{store.array(name).metadata.encode_chunk_key(index)}"
        (store.path / key).unlink(missing_ok=True)
        del store.files.cut[key]


def _length(store: Contents, dimension: str) -> int:
    node = next(node for node in store.metadata.nodes.values() if dimension in (node.get("dimension_names") or ()))
    return node["shape"][node["dimension_names"].index(dimension)]


def restore_fixed_parts(store: Contents, plan: Plan) -> list[str]:
    """Write the fixed arrays and the kept inputs that are lost, and return a sentence if there were any."""
    arrays = layout.fixed_arrays(plan)
    lost = lost_fixed_arrays(store)
    has_dimensions = store.dimensions("status") == (*plan.design.dimensions, "repeat")
    has_shape = store.array("status").shape == (*plan.shape, plan.repeats)
    if not (has_dimensions and has_shape and arrays.keys() >= set(lost)):
        raise not_continuable(store.path)
    if not store.metadata.has_checksums:  # Then only the coordinates tell whether the runs are in their places.
        for axis in plan.axes:
            found = store.read(axis.name).tolist()
            if axis.name not in lost and found != axis.labels and set(found) == set(axis.labels):
                raise not_continuable(store.path)
    if "generation" in lost:  # Its length is that of the release which laid out the store.
        arrays["generation"] = replace(arrays["generation"], values=range(1, _length(store, "generation") + 1))
    group: Any = zarr.open_group(DurableStore(store.path), mode="r+", use_consolidated=False)
    for name in lost:
        layout.add_fixed(group, arrays[name])
    if has_lost_kept_inputs(store):
        kept_inputs.save(plan.inputs, store.path / WORK)
        lost.append(kept_inputs.KEPT_INPUTS)
    if not lost:
        return []
    if store.metadata.has_checksums:  # The same data may have come with other names, as of the columns.
        attributes = group[CHECKSUMS].attrs
        digests = {name: digest_of(arrays[name].values) for name in lost if name in MEASUREMENT_ARRAYS}
        attributes.update(fixed=attributes["fixed"] | digests, kept_inputs=kept_inputs.size(store.path))
    layout.consolidate(store.path)
    return [f"The values of {', '.join(lost)} were lost or changed, and are restored."]
