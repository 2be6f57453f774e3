"""The command that follows a fit: the smoothed state, and forecasts."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from nenkf_dask.cli import options
from nenkf_dask.cli.results import show
from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.errors import InputError

if TYPE_CHECKING:
    from nenkf_dask.experiment.planning.plan import Plan

_SCENARIO_HELP = "A parameter of the model, or inputs.file, for the forecast alone. Can be repeated."


@options.cluster_flags()
def predict(
    cluster: ClusterOptions,
    store: options.Store,
    out: Annotated[
        Path | None, options.store_option("STORE2", "The prediction's store, to fill or to continue.")
    ] = None,
    ahead: Annotated[int, Option(metavar="N", help="Times to forecast, at the record's usual spacing.")] = 0,
    paths: Annotated[int, Option(metavar="N", help="Whole trajectories to keep.")] = 0,
    assignments: Annotated[list[str] | None, Option("--set", metavar="PATH=VALUE", help=_SCENARIO_HELP)] = None,
    observations: Annotated[
        Path | None, options.path_option("FILE", "A longer record, which begins as the fitted one does.")
    ] = None,
    pack: options.Pack = "auto",
    overwrite: Annotated[bool, Option("--overwrite", help="Start afresh if STORE2 exists.")] = False,
    job: Annotated[
        str | None, Option("--submit", metavar="NAME", help="Hand it to the service as this job, in place of --out.")
    ] = None,
) -> None:
    """Smooth the state within a fit's record, and forecast it beyond, with the uncertainty of a posterior's draws."""
    if (out is None) == (job is None):
        raise InputError("Say where the prediction goes: --out STORE2, or else --submit NAME for the service.")
    from nenkf_dask.cli.late_session import late_session
    from nenkf_dask.experiment.document.experiment import parse_assignments
    from nenkf_dask.studies.prediction import plan_prediction, require_other_store

    planned = partial(plan_prediction, store, ahead, paths, parse_assignments(assignments or ()), observations)
    if job is not None:
        _submit(cluster, job, planned, pack, overwrite)
        return
    assert out is not None
    require_other_store(store, out)
    with late_session(cluster, pack) as session:
        plan = planned()
        session().run(plan, out, overwrite=overwrite)
        show(out)


def _submit(cluster: ClusterOptions, job: str, planned: Callable[[], "Plan"], pack: str, overwrite: bool) -> None:
    from nenkf_dask.scheduling.packing import parse_pack
    from nenkf_dask.service import requests
    from nenkf_dask.service.names import require_name

    if overwrite or cluster.workers is not None or cluster.cluster:
        raise InputError("--overwrite, --workers and --cluster have no effect with --submit. Remove them.")
    require_name(job)
    checked_pack = parse_pack(pack)
    with requests.service_client(cluster) as service:
        with service.trials():
            plan = planned()
        print(service.submit(job, plan, checked_pack, 1.0), flush=True)
    print(f"Submitted {job}. Follow it with nenkf jobs, or on the service's dashboard.", file=sys.stderr)
