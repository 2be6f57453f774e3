"""Run an experiment from Python."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from nenkf_dask.execution.cluster import ClusterOptions
from nenkf_dask.execution.packing import parse_pack
from nenkf_dask.experiment.experiment import Experiment
from nenkf_dask.experiment.trial import checked_plan
from nenkf_dask.session import Session
from nenkf_dask.store.reading import open_store

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

PathLike = str | os.PathLike[str]

_LOADED_BYTES = 2**30  # a larger dataset is returned with its arrays still on the disk


def run(
    experiment: Experiment | PathLike,
    out: PathLike | None = None,
    *,
    client: "Client | None" = None,
    workers: int | None = None,
    pack: int | Literal["auto"] = 1,
    settings: Mapping[str, Any] | None = None,
    reuse: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> "xr.Dataset":
    """Run an experiment, or continue it, and return its results.

    Args:
        experiment: An :class:`Experiment`, or the path of a TOML file.
        out: The Zarr store to fill. Without one the results are only returned, and a stopped run is lost.
        client: A Dask client to run on. Without one, a cluster on this machine lasts for the call.
        workers: The size of that cluster; one per core by default.
        pack: Filters or grid points per task, or ``"auto"``. It never changes a result.
        settings: Dotted paths and values that replace the experiment's, as ``--set`` does.
        reuse: A store of this experiment with another grid or fewer repeats, whose finished runs are copied.
        overwrite: Start afresh if ``out`` is already a store.
        progress: Show progress on standard error.

    Raises:
        InputError: The experiment or an argument is wrong. Nothing was written.
        RunError: The run could not go on. What it finished is in ``out``, and the same call continues it.
    """
    if not isinstance(experiment, Experiment):
        experiment = Experiment.load(experiment, settings)
    elif settings:
        experiment = experiment.with_settings(settings)
    plan = checked_plan(experiment)
    with (
        tempfile.TemporaryDirectory(prefix="nenkf-") as scratch,
        Session(ClusterOptions(workers=workers), client, parse_pack(pack), progress) as session,
    ):
        path = Path(scratch, "results.zarr") if out is None else Path(out)
        session.run(plan, path, reuse=None if reuse is None else Path(reuse), overwrite=overwrite)
        dataset = open_store(path)
        return dataset.load() if out is None or dataset.nbytes < _LOADED_BYTES else dataset
