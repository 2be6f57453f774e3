"""The commands that go beyond one experiment: the search around an estimate, the offline fit, and the whole paper."""

from pathlib import Path
from typing import Annotated

from typer import Option

from nenkf_dask.cli import options
from nenkf_dask.cli.results import show
from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.errors import InputError

_STEP_HELP = "The grid's step: one for all, or repeated with one per parameter. PATH=D searches only the named ones."


def _parse_steps(given: list[str]) -> list[float] | dict[str, float]:
    paths = []
    steps = []
    for part in ",".join(given).split(","):
        path, _, number = part.rpartition("=")
        paths.append(path)
        try:
            steps.append(float(number))
        except ValueError:
            raise InputError(f"--step should be a number or PATH=NUMBER, not {' '.join(given)!r}.") from None
    if not any(paths):
        return steps
    if not all(paths):
        raise InputError("Give every --step a PATH=, or none of them.")
    return {path.strip(): step for path, step in zip(paths, steps, strict=True)}


@options.cluster_flags()
def refine(
    cluster: ClusterOptions,
    store: options.Store,
    step: Annotated[list[str], Option(metavar="[PATH=]D", help=_STEP_HELP, show_default=False)],
    out: Annotated[Path, options.store_option("STORE2", "The search's store.")],
    assignments: options.Assignments = None,
    pack: options.Pack = "auto",
) -> None:
    """Search a grid around a stored estimate, and say how far the estimate's score is from the best."""
    from nenkf_dask.cli.late_session import late_session
    from nenkf_dask.experiment.document.experiment import parse_assignments
    from nenkf_dask.studies.lattice import lattice_around
    from nenkf_dask.studies.search import Search

    with late_session(cluster, pack) as session:
        lattice = lattice_around(store, _parse_steps(step), parse_assignments(assignments or ()))
        Search(session(), lattice, out).run()
        show(out)


def offline(
    out: Annotated[Path, options.store_option("STORE", "The Zarr store to write.")],
    time: Annotated[float, Option(metavar="T", help="The length of the run, in time units.")] = 10_000.0,
    assignments: options.Assignments = None,
) -> None:
    """Fit a0 and a1 to a run of the two-scale model, and find the covariance of the residuals."""
    from nenkf_dask.experiment.document.experiment import parse_assignments
    from nenkf_dask.studies.offline import OfflineFit

    OfflineFit(time, parse_assignments(assignments or ())).fill_store(out)
    show(out)


@options.cluster_flags()
def paper(
    cluster: ClusterOptions,
    out: Annotated[Path, options.store_option("DIR", "The folder for the stores and the report.")],
    quick: Annotated[bool, Option("--quick", help="A small version, to see that all of it works.")] = False,
) -> None:
    """Run every experiment of the paper, skipping what is finished, and write one report."""
    from nenkf_dask.cli.sessions import command_session
    from nenkf_dask.studies.paper import reproduce

    with command_session(cluster, "auto") as session:
        tables = reproduce(session, out, quick)
    for table in tables:
        print(f"{table.title}\n")
        rule = ["---" for _ in table.header]
        for row in (table.header, rule, *table.rows):
            print(f"| {' | '.join(row)} |")
        print(f"\n{table.note}\n")
    print(f"Wrote {out / 'report.html'}.")
