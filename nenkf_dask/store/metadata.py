"""A store's attributes and the descriptions of its arrays, from whichever of their copies are still there.

Each array describes itself in a file of its own, and the root's file repeats them all beside the attributes. xarray
drops those attributes when it adds a variable, so from format 3 on the root's file has a copy in the working folder.
"""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nenkf_dask.errors import InputError
from nenkf_dask.store.status import CHECKSUMS, FORMAT_VERSION, WORK

METADATA_FILE = "zarr.json"
METADATA_COPY = f"{WORK}/metadata.json"
_EDITION_BEFORE_FORMAT_3 = 2


@dataclass(frozen=True)
class Metadata:
    """What the root's file holds when the store is whole."""

    attributes: dict[str, Any]
    nodes: dict[str, Any]  # Zarr's description of each array and group, by its path in the store

    @property
    def has_checksums(self) -> bool:
        """Tell whether it has the checksums of its runs. A copy that xarray saved has none, whatever its format."""
        if CHECKSUMS not in self.nodes or "status" not in self.nodes:
            return False
        return all(self.nodes[CHECKSUMS][key][:-1] == self.nodes["status"][key] for key in ("dimension_names", "shape"))

    def as_root(self, indent: int | None = 2) -> bytes:
        """Return the contents of the root's file. They are many times faster to make without an ``indent``."""
        consolidated = {"kind": "inline", "must_understand": False, "metadata": self.nodes}
        root = {"attributes": self.attributes, "zarr_format": 3, "node_type": "group"}
        return json.dumps(root | {"consolidated_metadata": consolidated}, indent=indent).encode()


def read_node(file: Path) -> dict[str, Any]:
    try:
        node = json.loads(file.read_bytes())
    except (OSError, ValueError):
        return {}
    return node if isinstance(node, dict) else {}


def stored_attributes(path: Path) -> dict[str, Any]:
    attributes = read_node(path / METADATA_FILE).get("attributes") or {}
    attributes |= read_node(path / METADATA_COPY).get("attributes", {})
    return attributes if "versions" in attributes and isinstance(attributes.get("format_version"), int) else {}


def read_metadata(path: Path) -> Metadata:
    """Return the attributes, and each node as its own file describes it or else as the root's does."""
    root = read_node(path / METADATA_COPY) or read_node(path / METADATA_FILE)
    nodes = (root.get("consolidated_metadata") or {}).get("metadata", {})
    for name in sorted({*nodes, *os.listdir(path), CHECKSUMS}):
        if node := read_node(path / name / METADATA_FILE):
            nodes[name] = node
    if not (path / CHECKSUMS).is_dir():  # A store may be archived without its working folder.
        nodes.pop(CHECKSUMS, None)
    return Metadata(stored_attributes(path), nodes)


def edition_in(attributes: Mapping[Any, Any]) -> int:
    return attributes.get("edition", _EDITION_BEFORE_FORMAT_3)


def stored_edition(path: Path) -> int | None:
    attributes = stored_attributes(path)
    return edition_in(attributes) if attributes else None


def is_store(path: Path) -> bool:
    status = read_node(path / "status" / METADATA_FILE).get("attributes", {})
    return bool(stored_attributes(path)) or status.get("flag_meanings") == "pending done diverged failed skipped"


def require_store(path: Path) -> None:
    """Refuse a path that holds no store that this release can read."""
    found = stored_attributes(path).get("format_version")
    if found is None and is_store(path):
        raise InputError(
            f"{path} has lost the attributes that say what its experiment is. They were in its {METADATA_FILE}, where "
            'a broken copy loses them, and so does xarray\'s to_zarr(mode="a"). xarray still opens its arrays. Put '
            "that file back from a backup, or run the experiment again with --overwrite."
        )
    if found is None:
        cause = "is not a store of nenkf-dask" if os.path.lexists(path) else "does not exist"
        raise InputError(f"{path} {cause}. Give the folder that was --out of a run.")
    if found > FORMAT_VERSION:
        raise InputError(f"{path} has store format {found}, and this release reads up to {FORMAT_VERSION}. Upgrade it.")
