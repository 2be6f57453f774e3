"""The functions that users call from Python."""

import math
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.clusters.trial_workers import trials_on_workers
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.document.experiment import Experiment
from nenkf_dask.locations import local_path, store_path
from nenkf_dask.scheduling.packing import parse_pack
from nenkf_dask.service import requests
from nenkf_dask.service.names import require_name
from nenkf_dask.session import Session
from nenkf_dask.store import kept_inputs
from nenkf_dask.store.planning import edition_for, plan_of
from nenkf_dask.store.reading import open_store
from nenkf_dask.studies.offline import OfflineFit
from nenkf_dask.views.terminal import Terminal

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from nenkf_dask.views.report import Report

PathLike = str | os.PathLike[str]

_LOADED_BYTES = 2**30  # A larger dataset is returned with its arrays still on the disk.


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
        experiment: An :class:`Experiment`, the path of a TOML file, or that of a store, whose own experiment, code
            and data are then run.
        out: The Zarr store to fill. Without one the results are only returned, and a stopped run is lost.
        client: A Dask client to run on. Without one, a cluster on this machine lasts for the call.
        workers: The size of that cluster; one per core by default.
        pack: Filters or grid points per task, or ``"auto"``. It never changes a result.
        settings: Dotted paths and values that replace the experiment's, as ``--set`` does.
        reuse: A store of this experiment with other points or fewer repeats, whose finished runs are copied.
        overwrite: Start afresh if ``out`` is already a store.
        progress: Show progress on standard error.

    Raises:
        InputError: The experiment or an argument is wrong. Nothing was written.
        RunError: The run could not go on. What it finished is in ``out``, and the same call continues it.
    """
    from nenkf_dask.views.failed_runs import failures_summary

    with _session(client, workers, pack, progress) as session:
        plan = plan_of(experiment, settings, None if out is None else edition_for(store_path(out), overwrite))
        with _store_or_temporary(out) as path:
            old_store = None if reuse is None else local_path(reuse)
            session.run(plan, path, reuse=old_store, overwrite=overwrite)
            results = _results(path, out)
        if failures := failures_summary(results):
            session.warn(failures["warning"])
        return results


def refine(
    store: PathLike,
    out: PathLike | None = None,
    *,
    step: float | Sequence[float] | Mapping[str, float],
    client: "Client | None" = None,
    workers: int | None = None,
    pack: int | Literal["auto"] = "auto",
    settings: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> "xr.Dataset":
    """Search a grid around the estimate in ``store`` until its best point is interior, as ``nenkf refine`` does.

    ``step`` is one for all parameters, one for each, or a mapping from some of their paths. The other arguments are
    those of :func:`run`. This runs the model code that ``store`` holds.
    """
    from nenkf_dask.studies.lattice import lattice_around
    from nenkf_dask.studies.search import Search

    with _session(client, workers, pack, progress) as session:
        lattice = lattice_around(local_path(store), step, settings or {})
        with _store_or_temporary(out) as path:
            Search(session, lattice, path).run()
            return _results(path, out)


def predict(
    store_or_dataset: "PathLike | xr.Dataset",
    out: PathLike | None = None,
    ahead: int = 0,
    *,
    paths: int = 0,
    settings: Mapping[str, Any] | None = None,
    observations: Any = None,
    client: "Client | None" = None,
    workers: int | None = None,
    pack: int | Literal["auto"] = "auto",
    overwrite: bool = False,
    progress: bool = True,
) -> "xr.Dataset":
    """Smooth the state within a fit's record and forecast it beyond, as ``nenkf predict`` does.

    A posterior's draws are mixed. Any other fit gives its best or final settings. This runs the model code that the fit
    holds. The arguments that are not listed are those of :func:`run`.

    Args:
        store_or_dataset: The path of a finished store, or what :func:`run` or :func:`refine` returned.
        ahead: The number of times to forecast, at the record's usual spacing.
        paths: The number of whole trajectories to keep.
        settings: A scenario: the model's parameters by their dotted paths, or ``inputs.file``, for the forecast alone.
        observations: A longer record that begins as the fitted one does: a path, a DataFrame or an xarray object.
    """
    import xarray as xr

    from nenkf_dask.studies.prediction import plan_prediction, require_other_store
    from nenkf_dask.views.prediction import prediction_warnings

    if not isinstance(store_or_dataset, str | os.PathLike | xr.Dataset):
        raise InputError('predict takes a store or a whole dataset, as in predict("fit.zarr", ahead=10).')
    source = store_or_dataset if isinstance(store_or_dataset, xr.Dataset) else local_path(store_or_dataset)
    with _session(client, workers, pack, progress) as session, _store_or_temporary(out) as path:
        require_other_store(source, path)
        session.run(plan_prediction(source, ahead, paths, settings or {}, observations), path, overwrite=overwrite)
        results = _results(path, out)
        for warning in prediction_warnings(results):
            session.warn(warning)
        return results


def objective(
    experiment: Experiment | PathLike,
    paths: Sequence[str],
    score: str = "log_likelihood",
    *,
    settings: Mapping[str, Any] | None = None,
) -> Callable[[Any], Any]:
    """Make one filter run a plain function of some continuous settings, for SciPy, emcee or a debugger.

    The function takes a value for each of the ``paths``, and returns the mean of ``score`` over the repeats. Given an
    array (points, paths), it returns an array (points,). It runs in this process, with no cluster and no store, and
    gives the bits that a sweep of those paths gives. Where a run is lost or a value is not valid, it returns NaN.

    The experiment's ``[estimate]`` and the values of its sweep are not used. ``settings`` are those of :func:`run`.
    """
    from nenkf_dask.studies.objective import Objective, as_sweep

    if not isinstance(experiment, Experiment):
        experiment = Experiment.load(experiment)
    return Objective(plan_of(as_sweep(experiment.with_settings(settings or {}), paths), None, None), paths, score)


def offline(
    out: PathLike | None = None, *, time: float = 10_000.0, settings: Mapping[str, Any] | None = None
) -> "xr.Dataset":
    """Fit a0 and a1 to ``time`` units of the two-scale model, and find the residuals' covariance.

    ``settings`` may hold ``seed`` and the model's paths, such as ``model.forcing``. For split time steps, give
    ``model.dt``, ``model.fast_dt`` and ``model.fast_steps``.
    """
    with _store_or_temporary(out) as path:
        OfflineFit(time, settings or {}).fill_store(path)
        return _results(path, out)


def report(
    *stores_or_datasets: "PathLike | xr.Dataset",
    out: PathLike | None = None,
    figures: PathLike | None = None,
    format: Literal["pdf", "svg", "png"] | None = None,
    best_over: str | Sequence[str] | None = None,
    score: str | None = None,
    title: str = "nenkf report",
) -> "Report":
    """Give the answers and figures of some results, as ``nenkf report`` does. A notebook shows what is returned.

    Args:
        stores_or_datasets: The paths of stores, or what :func:`run`, :func:`refine` and :func:`offline` return.
        out: An HTML file to write the page to.
        figures: A folder for a file of each figure and its data. The result's ``figures`` lists those files.
        format: That of the figures' files; ``"pdf"`` by default.
        best_over: Paths to tune. The other swept settings are compared, each at its own best values of these.
        score: A stored score to rank by, in place of the experiment's.
        title: The page's heading.
    """
    import xarray as xr

    from nenkf_dask.views.best_over import parse_paths
    from nenkf_dask.views.report import make_report

    if not stores_or_datasets or not all(
        isinstance(each, str | os.PathLike | xr.Dataset) for each in stores_or_datasets
    ):
        raise InputError('report takes stores or whole datasets, as in report("grid.zarr", results).')
    sources = [each if isinstance(each, xr.Dataset) else local_path(each) for each in stores_or_datasets]
    page = None if out is None else local_path(out)
    folder = None if figures is None else local_path(figures)
    made = make_report(sources, title, parse_paths(best_over), page, folder, format, score)
    if made._warning:
        warnings.warn(made._warning, stacklevel=2)
    return made


def submit(
    experiment: Experiment | PathLike,
    name: str | None = None,
    *,
    scheduler: str | None = None,
    pack: int | Literal["auto"] = 1,
    priority: float = 1.0,
    settings: Mapping[str, Any] | None = None,
) -> str:
    """Hand an experiment to a service, as ``nenkf submit`` does, and return the job's name.

    ``name`` is the file's by default. Without the address of a ``scheduler``, the service is the one that you have
    running on this machine. The other arguments are those of :func:`run`.
    """
    if name is None:
        if isinstance(experiment, Experiment):
            raise InputError(
                'This experiment has no file to name its job after. Give a name: submit(experiment, "mine").'
            )
        name = Path(experiment).stem
    require_name(name)
    options = (parse_pack(pack), requests.checked_priority(priority))
    with requests.service_client(ClusterOptions(scheduler=scheduler)) as service, service.trials():
        service.submit(name, plan_of(experiment, settings, service.request("edition", name)), *options)
    return name


def jobs(*, scheduler: str | None = None) -> list[dict[str, Any]]:
    """Return a service's jobs, each with the keys that ``nenkf jobs --json`` prints."""
    return requests.request(ClusterOptions(scheduler=scheduler), "jobs")


def wait(
    name: str, *, scheduler: str | None = None, timeout: float | None = None, progress: bool = True
) -> dict[str, Any]:
    """Wait until a service's job has finished, and return it as :func:`jobs` lists it.

    Its ``"store"`` is a path on the service's host. :func:`fetch` copies the results from there.

    Raises:
        RunError: The job failed or was cancelled, or the service went away.
        TimeoutError: ``timeout`` seconds have passed. The job goes on.
    """
    with (
        requests.service_client(ClusterOptions(scheduler=scheduler)) as service,
        Terminal(progress).watching(name) as watch,
    ):
        job = service.wait(name, watch, math.inf if timeout is None else timeout)
    requests.require_finished([job])
    return job


def fetch(
    name: str, out: PathLike | None = None, *, scheduler: str | None = None, overwrite: bool = False
) -> "xr.Dataset":
    """Copy a job's store from the service to ``out``, as ``nenkf fetch`` does, and return its results.

    Without ``out`` the results are only returned. If the job has not finished, a warning says so.
    """
    with _store_or_temporary(out) as path:
        with requests.service_client(ClusterOptions(scheduler=scheduler)) as service:
            job = service.fetch(name, path, overwrite)
        if note := requests.unfinished_note(job):
            warnings.warn(f"The store of {name!r} was fetched. {note}", stacklevel=2)
        return _results(path, out)


@contextmanager
def _store_or_temporary(out: PathLike | None) -> Iterator[Path]:
    """Yield the path of the store to write: ``out``, or else one that is deleted after the ``with`` block."""
    if out is not None:
        yield store_path(out)
        return
    with tempfile.TemporaryDirectory(prefix="nenkf-") as scratch:
        yield Path(scratch, "results.zarr")


@contextmanager
def _session(client: "Client | None", workers: int | None, pack: object, progress: bool) -> Iterator[Session]:
    if client is not None and workers is not None:
        raise InputError("workers has no effect with a client, which brings its own. Remove one of the two.")
    session = Session(ClusterOptions(workers=workers), client, parse_pack(pack), progress)
    with session, trials_on_workers(None if client is None else session.trial_cluster):
        yield session


def _results(path: Path, out: PathLike | None) -> "xr.Dataset":
    """Return the store's dataset. It is read into memory if it is small, or if the store is a temporary one."""
    dataset = open_store(path)
    dataset.encoding[kept_inputs.IN_ENCODING] = kept_inputs.read(path)  # A prediction from it needs them.
    if out is None or dataset.nbytes < _LOADED_BYTES:
        return dataset.load()
    return dataset
