"""Open a store for reading. That never runs the model code in it, and works while a run is writing."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.locations import local_path
from nenkf_dask.store.contents import Contents
from nenkf_dask.store.damage import has_lost_kept_inputs, lost_fixed_arrays, lost_runs
from nenkf_dask.store.kept_inputs import KEPT_INPUTS
from nenkf_dask.store.status import Status

if TYPE_CHECKING:
    import xarray as xr

# Of a larger variable, a reader checks only that its files are there. A writer and --reuse check every value.
_CHECKED_BYTES = 2**26

# Our arrays have these dimensions in this order, after those of the runs and before any other.
_LEADING_DIMENSIONS = ("outer_cycle", "generation", "draw", "cycle", "quantile", "path", "time", "cell", "member")
_DAMAGED = "The store is damaged:"
_ADVICE = "Run its experiment again with the same --out"


def require_fixed_arrays(store: Contents) -> None:
    """Refuse a store whose runs could be mislabelled, or whose observations are not all there."""
    if store.attributes.get("kind") != "offline" and "repeat" not in store.dimensions("status"):
        raise _not_whole(str(store.path))
    lost = lost_fixed_arrays(store)
    if lost:
        advice = f"{_ADVICE}, which restores them." if "status" in store else "Delete it, and make the fit again."
        raise InputError(f"{store.path} is damaged: the values of {', '.join(lost)} are lost or changed. {advice}")


def open_store(path: str | os.PathLike[str], *, is_checked: bool = False) -> "xr.Dataset":
    """Open a store as a dataset whose numbers load on use. Every run that it shows as done has its results.

    A run that has lost values is shown as pending, and the attributes ``doubts`` and ``losses`` say so.
    ``is_checked`` spares that check, for a store whose writer has made it.
    """
    import xarray as xr

    store = Contents(local_path(path))
    has_runs = store.attributes.get("kind") != "offline"
    require_fixed_arrays(store)
    lost = lost_runs(store, _CHECKED_BYTES) if has_runs and not is_checked else None
    # Given a path in place of a store, xarray would interpret it, and take one with "::" in it for a URL.
    dataset = xr.open_zarr(store.files, chunks=None, decode_times=xr.coders.CFDatetimeCoder(time_unit="us"))
    if not has_runs:
        return dataset
    dataset["status"] = dataset["status"].copy(data=lost.status if lost else store.read("status"))
    for name, variable in list(dataset.variables.items()):
        if store.array(str(name)).dtype.kind == "T":  # xarray cannot put NaN into NumPy's StringDType, as where does.
            # It plots only texts of a fixed width, which would be wasteful for the many empty reasons.
            texts = np.array(store.read(str(name)).tolist(), str if name in dataset.coords else object)
            dataset[name] = xr.Variable(variable.dims, texts, variable.attrs, encoding={"dtype": object})
    losses = []
    if lost and lost.sentence():
        losses.append(f"{_DAMAGED} {lost.sentence()} They count as pending. {_ADVICE} to compute them.")
    if has_lost_kept_inputs(store):
        losses.append(f"{_DAMAGED} {KEPT_INPUTS} is lost or cut. {_ADVICE}, which restores it.")
    if losses:
        for name in ("doubts", "losses"):
            dataset.attrs[name] = json.dumps(losses + json.loads(dataset.attrs.get(name, "[]")))
    return _in_stored_form(dataset)


def store_kind(dataset: "xr.Dataset") -> str:
    """Say what a dataset holds, as in "a prediction", or nothing if it holds the runs of an experiment."""
    return {"offline": "an offline fit", "prediction": "a prediction"}.get(dataset.attrs.get("kind", ""), "")


def losses_of(dataset: "xr.Dataset") -> list[str]:
    return json.loads(dataset.attrs.get("losses", "[]"))


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn the errors of results that lack a part, or have a cut file that was not checked, into one message."""
    try:
        yield
    except (InputError, BrokenPipeError):
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} is damaged, and cannot be read ({error}). {_ADVICE}, or leave it out.") from error


def checked_dataset(dataset: "xr.Dataset") -> "xr.Dataset":
    """Return results that have been through a user's hands, in the form that :func:`open_store` gives."""
    if "versions" not in dataset.attrs:
        raise _not_whole("This dataset")
    if dataset.attrs.get("kind") == "offline":
        return dataset
    if "status" not in dataset or "repeat" not in dataset["status"].dims:
        raise _not_whole("This dataset")
    dataset = _in_stored_form(dataset)
    status = dataset["status"]
    score = "log_likelihood" if dataset.attrs.get("observations_digest") else "rmse"  # Every run that is done has it.
    if "log_evidence" in dataset and "theta" not in dataset:
        score = "log_evidence"
    if score not in dataset:  # The user has selected the score that ranks.
        return dataset
    is_lost = (status == Status.DONE) & dataset[score].isnull()
    return dataset.assign(status=status.where(~is_lost, Status.PENDING).astype("int8"))


def _not_whole(name: str) -> InputError:
    return InputError(
        f"{name} is not the whole result of a run. Give what run returned, or its store. To show a part, "
        "select with lists, as in results.sel(repeat=[0, 1])."
    )


def _in_stored_form(dataset: "xr.Dataset") -> "xr.Dataset":
    """Return a dataset with the order of dimensions and the codes that a run writes, on which the views rely."""
    for name in ("status", "diagnostics"):
        if name in dataset and dataset[name].dtype.kind == "f":  # xarray's where has put NaN into them.
            dataset = dataset.assign({name: dataset[name].fillna(0).astype("int8")})
    grid = list(json.loads(dataset.attrs.get("experiment", "{}")).get("grid", {}))

    def place(name: object) -> int:
        path = dataset[name].attrs.get("path")
        return grid.index(path) if path in grid else len(grid) + (name == "repeat")

    run_dimensions = sorted(dataset["status"].dims, key=place)
    return dataset.transpose(*run_dimensions, *_LEADING_DIMENSIONS, ..., missing_dims="ignore")
