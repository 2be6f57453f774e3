"""The inputs that a store keeps only in order to run again: declared files, tables of numbers, points and series."""

import io
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from nenkf_dask.experiment.data.input_table import InputTable
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.methods.declared_files import DeclaredFiles
from nenkf_dask.store.files import write_whole
from nenkf_dask.store.status import WORK

_FILE = "inputs.npz"
KEPT_INPUTS = f"{WORK}/{_FILE}"


def save(inputs: Inputs, folder: Path) -> None:
    """Write the inputs into a folder, if there are any."""
    parts: dict[str, dict[str, Any]] = {
        "files": {name: np.frombuffer(content, np.uint8) for name, content in inputs.files.contents.items()},
        "numbers": inputs.numbers,
        "sample": inputs.sample,
        "series": asdict(inputs.series) if inputs.series else {},
        "pattern": asdict(inputs.pattern) if inputs.pattern else {},
    }
    entries = [(part, name, value) for part in parts for name, value in parts[part].items() if value is not None]
    if not entries:
        return
    # A user's names go into an index, since they could be anything, and an archive's cannot.
    index = json.dumps([(part, name) for part, name, _ in entries])
    buffer = io.BytesIO()
    np.savez_compressed(buffer, *(np.asarray(value) for _, _, value in entries), index=np.array(index))
    write_whole(folder / _FILE, buffer.getvalue())


def size(store: Path) -> int:
    file = store / KEPT_INPUTS
    return file.stat().st_size if file.exists() else 0


def load(folder: Path) -> Inputs:
    """Return what :func:`save` wrote. No code of the user's is run."""
    if not (folder / _FILE).exists():
        return Inputs()
    parts: dict[str, dict[str, Any]] = {"files": {}, "numbers": {}, "sample": {}, "series": {}, "pattern": {}}
    with np.load(folder / _FILE, allow_pickle=False) as archive:
        for position, (part, name) in enumerate(json.loads(str(archive["index"]))):
            parts[part][name] = archive[f"arr_{position}"]
    pattern = {"dates": None} | parts["pattern"]
    return Inputs(
        files=DeclaredFiles({name: array.tobytes() for name, array in parts["files"].items()}),
        numbers=parts["numbers"],
        sample=_with_lists(parts["sample"], *parts["sample"]),
        series=InputTable(**_with_lists(parts["series"], "names")) if parts["series"] else None,
        pattern=Measurements(**_with_lists(pattern, "columns", "variables")) if parts["pattern"] else None,
    )


def _with_lists(arrays: dict[str, Any], *names: str) -> dict[str, Any]:
    return arrays | {name: arrays[name].tolist() for name in names}
