"""The inputs that a store keeps only in order to run again: declared files, tables of numbers, points and series.

A prediction also keeps the draws of the parameters that it was made from.
"""

import io
import json
from collections import defaultdict
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from nenkf_dask.experiment.data.input_table import InputTable
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.experiment.data.prediction_order import PredictionOrder
from nenkf_dask.methods.declared_files import DeclaredFiles
from nenkf_dask.store.files import write_whole
from nenkf_dask.store.status import WORK

_FILE = "inputs.npz"
KEPT_INPUTS = f"{WORK}/{_FILE}"
IN_ENCODING = "kept_inputs"  # A dataset that a run returns has the file's bytes in its encoding, under this key.


def save(inputs: Inputs, folder: Path) -> None:
    """Write the inputs into a folder, if there are any."""
    parts: dict[str, dict[str, Any]] = {
        "files": {name: np.frombuffer(content, np.uint8) for name, content in inputs.files.contents.items()},
        "numbers": inputs.numbers,
        "sample": inputs.sample,
        "series": asdict(inputs.series) if inputs.series else {},
        "pattern": asdict(inputs.pattern) if inputs.pattern else {},
    }
    if order := inputs.prediction:
        parts["prediction"] = {"plain": json.dumps(order.plain()), "theta": order.theta}
        parts["scenario"] = asdict(order.series) if order.series else {}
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


def read(store: Path) -> bytes:
    """Return the file that :func:`save` wrote, or nothing if there is none."""
    file = store / KEPT_INPUTS
    return file.read_bytes() if file.exists() else b""


def load(file: bytes) -> Inputs:
    """Return the inputs in what :func:`read` gave. No code of the user's is run."""
    if not file:
        return Inputs()
    parts: dict[str, dict[str, Any]] = defaultdict(dict)
    with np.load(io.BytesIO(file), allow_pickle=False) as archive:
        for position, (part, name) in enumerate(json.loads(str(archive["index"]))):
            parts[part][name] = archive[f"arr_{position}"]
    pattern = {"dates": None} | parts["pattern"]
    order = None
    if kept := parts["prediction"]:
        order = PredictionOrder(**json.loads(str(kept["plain"])), theta=kept["theta"], series=_table(parts["scenario"]))
    return Inputs(
        files=DeclaredFiles({name: array.tobytes() for name, array in parts["files"].items()}),
        numbers=parts["numbers"],
        sample=_with_lists(parts["sample"], *parts["sample"]),
        series=_table(parts["series"]),
        pattern=Measurements(**_with_lists(pattern, "columns", "variables")) if parts["pattern"] else None,
        prediction=order,
    )


def _table(arrays: dict[str, Any]) -> InputTable | None:
    return InputTable(**_with_lists(arrays, *arrays.keys() & {"names", "labels"})) if arrays else None


def _with_lists(arrays: dict[str, Any], *names: str) -> dict[str, Any]:
    return arrays | {name: arrays[name].tolist() for name in names}
