"""How busy expensive models keep 40 workers. The models sleep, so a few cores are enough.

Efficiency is the ideal time over the real time. The ideal is the sum of the filters' sleeps over the number of workers.
A call that is repeated with the same inputs counts once. The real time lasts from the start of the first sleep to the
end of the job. The whole time also has the trial step, the start and the truth, which does not sleep here. The baseline
gives the same sleeps to ``client.map`` all at once, so it never waits for a generation, an outer update or an analysis.
"""

import logging
import os
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import sleeping
from distributed import Client
from harness import describe_machine, table

from nenkf_dask import Experiment
from nenkf_dask.clusters.connection import connect
from nenkf_dask.clusters.forking import start_template
from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.session import Session
from nenkf_dask.store.reading import open_store
from nenkf_dask.store.status import Status

WORKERS = 40
MEMBERS = 40
_HERE = Path(__file__).resolve().parent
_SIGMA_PRIOR = {"noise.sigma": {"mean": 1.0, "std": 0.5, "distribution": "lognormal"}}


class Case(NamedTuple):
    """A row of the table. A piece is what one task of the baseline sleeps for, such as a run."""

    title: str
    experiment: Experiment
    rows_per_piece: int  # the steps of single members
    pieces: int | None  # None if the job decides


class Call(NamedTuple):
    """A line of the models' log."""

    start: float
    end: float
    seconds_per_row: float
    rows: int
    digest: str  # of the states and the noise

    @classmethod
    def parse(cls, line: str) -> "Call":
        start, end, seconds_per_row, rows, digest = line.split()
        return cls(float(start), float(end), float(seconds_per_row), int(rows), digest)


def _experiment(model: dict[str, Any], forecasts: int, **settings: Any) -> Experiment:
    """Return a twin experiment whose truth costs nothing. Its first cycle has no forecast."""
    return Experiment(
        seed=1,
        cycles=forecasts + 1,
        spinup=0,
        model={"size": 2, "dt": 1.0, **model},
        noise={"sigma": 1.0},
        initial={"mean": 0.0, "std": 1.0},
        truth={"spinup_time": 2.0, "model": {"cost": 0.0}},
        filter={"members": MEMBERS, "initial_spread": 1.0},
        **settings,
    )


def _runs_of(seconds: float, forecasts: int, **settings: Any) -> Experiment:
    """Return an experiment in which one filter sleeps for so many seconds in all."""
    model = {"name": f"{_HERE / 'sleeping.py'}:step", "cost": seconds / (forecasts * MEMBERS), "stiffness": 1.0}
    return _experiment(model, forecasts, **settings)


def _grid(points: int, seconds: float, forecasts: int) -> Case:
    axes = {"noise.sigma": [0.5 + point / points for point in range(points)]}
    experiment = _runs_of(seconds, forecasts, grid=axes)
    return Case(f"Grid, {points} runs of {seconds:g} s", experiment, forecasts * MEMBERS, points)


def grid() -> Case:
    """There are many short runs for each worker."""
    return _grid(800, seconds=2, forecasts=4)


def long_runs() -> Case:
    """There is one long run for each worker, so any run that waits for another doubles the time."""
    return _grid(40, seconds=25, forecasts=25)


def repeats() -> Case:
    """Each run has a truth of its own."""
    return Case("120 repeats of 5 s", _runs_of(5, forecasts=5, repeats=120), 5 * MEMBERS, 120)


def posterior() -> Case:
    """Each generation depends on those before it."""
    estimate = {"method": "posterior", "draws": 200, "max_runs": 400, "prior": _SIGMA_PRIOR}
    return Case("Posterior, runs of 3 s", _runs_of(3, forecasts=6, estimate=estimate), 6 * MEMBERS, None)


def stragglers() -> Case:
    """A run's length is proportional to a drawn parameter, so a few runs take many times as long as the others."""
    prior = _SIGMA_PRIOR | {"model.stiffness": {"mean": 1.0, "std": 1.0, "distribution": "lognormal"}}
    estimate = {"method": "posterior", "draws": 100, "max_runs": 200, "prior": prior}
    experiment = _runs_of(1.5, forecasts=2, estimate=estimate)
    return Case("Posterior, runs of 1.5 s times a lognormal draw", experiment, 2 * MEMBERS, None)


def nested() -> Case:
    """There is one inner filter for each worker, and a piece is one filter's window."""
    estimate = {"filters": 40, "window": 5, "prior": {"noise.sigma": {"mean": 1.5, "std": 0.3}}}
    experiment = _runs_of(20, forecasts=40, estimate=estimate)
    return Case("Nested estimate, 40 filters, windows of 2.5 s", experiment, 5 * MEMBERS, 40 * 8)


def _members(kind: str, model: dict[str, Any]) -> Case:
    experiment = _experiment(model | {"cost": 2.0}, forecasts=5)
    return Case(f"One filter of 40 `per_member` members of 2 s, {kind}", experiment, 1, 5 * MEMBERS)


def program_members() -> Case:
    """A piece is one call of the program."""
    return _members("a program", {"name": "command", "command": ["sh", str(_HERE / "sleeping.sh")], "per_member": True})


def python_members() -> Case:
    """A piece is one call of the function."""
    return _members("in Python", {"name": f"{_HERE / 'sleeping.py'}:member"})


@contextmanager
def _forked_workers() -> Iterator[Client]:
    """Start a cluster with the settings of ``nenkf serve``, whose workers share the memory of one template."""
    logging.getLogger("distributed").setLevel(logging.ERROR)
    start_template("nenkf_dask.scheduling.template")
    with connect(ClusterOptions(workers=WORKERS, serving=True, dashboard_port=0)) as client:
        client.wait_for_workers(WORKERS)
        yield client


def _logged(log: Path, work: Callable[[], object]) -> tuple[list[Call], float]:
    """Do some work. Returns the calls that it made, and the seconds from the first one's start to the work's end."""
    log.write_text("")
    work()
    ended = time.time()
    calls = [Call.parse(line) for line in log.read_text().splitlines()]
    return calls, ended - min(call.start for call in calls)


def _run(case: Case, client: Client, log: Path) -> tuple[list[Call], float]:
    """Run a case with the default packing. The trial step comes before the log is begun."""
    plan = checked_plan(case.experiment)
    store = Path(tempfile.mkdtemp(dir=log.parent), "out.zarr")
    with Session(ClusterOptions(), client, pack=1, progress=False) as session:
        measured = _logged(log, lambda: session.run(plan, store))
    if (open_store(store).status == Status.FAILED).any():
        raise SystemExit(f"{case.title}: some runs failed.")
    return measured


def _warm_up(client: Client, log: Path) -> None:
    """Have the workers load the kernels, try to compile the model, and import the baseline's function."""
    _run(_grid(3 * WORKERS, seconds=1, forecasts=1), client, log)
    client.run(sleeping.sleep, 0, 0)


def _pieces(case: Case, calls: list[Call]) -> list[float]:
    """Return the seconds per row of each piece that the calls add up to, in the order in which they began."""
    rows: Counter[float] = Counter()
    for call in sorted(calls):
        rows[call.seconds_per_row] += call.rows
    # A trial step or a truth in the log would lengthen the ideal time and flatter the efficiency.
    if case.pieces is not None and rows.total() != case.pieces * case.rows_per_piece:
        raise SystemExit(f"{case.title}: {rows.total()} rows were stepped, not {case.pieces * case.rows_per_piece}.")
    return [seconds for seconds, count in rows.items() for _ in range(round(count / case.rows_per_piece))]


def _measure(case: Case, client: Client, log: Path) -> tuple[object, ...]:
    """Return the case's row of the table."""
    started = time.perf_counter()
    calls, real = _run(case, client, log)
    whole = time.perf_counter() - started
    distinct = list({(call.seconds_per_row, call.digest): call for call in calls}.values())
    ideal = sum(call.seconds_per_row * call.rows for call in distinct) / WORKERS
    pieces = _pieces(case, distinct)

    def plain_map() -> None:
        client.gather(client.map(sleeping.sleep, pieces, rows=case.rows_per_piece, pure=False))

    _, baseline = _logged(log, plain_map)
    repeated = f"{len(calls) - len(distinct):,} of {len(distinct):,}"
    return case.title, repeated, ideal, real, whole, f"{ideal / real:.0%}", f"{ideal / baseline:.0%}"


def main(cases: list[Callable[[], Case]]) -> None:
    """Measure the cases that the command line names, or all."""
    by_name = {case.__name__: case for case in cases}
    names = sys.argv[1:] or list(by_name)
    if unknown := set(names) - set(by_name):
        raise SystemExit(f"There is no row {', '.join(sorted(unknown))}. The rows are {', '.join(by_name)}.")
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "sleeps.log")
        os.environ["SLEEP_LOG"] = str(log)
        with _forked_workers() as client:
            _warm_up(client, log)
            header = "Job", "Calls repeated", "Ideal, s", "Real, s", "Whole, s", "Efficiency", "`client.map`"
            rows = (_measure(by_name[name](), client, log) for name in names)
            table(f"Ideal time over real time on {WORKERS} workers", header, rows)


if __name__ == "__main__":
    main([grid, long_runs, repeats, posterior, stragglers, nested, program_members, python_members])
