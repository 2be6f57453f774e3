"""Run a plan on a cluster, into a store.

Tasks are submitted and gathered on the client's event loop. The calling thread writes the store and reports progress,
so the cluster never waits for the disk.
"""

import asyncio
import concurrent.futures
import threading
import time
from collections.abc import Callable

from distributed import Client

from nenkf_dask.errors import DifferenceError, RunError, writing
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.methods.calls import StandInRule
from nenkf_dask.scheduling.borrowing import Borrower
from nenkf_dask.scheduling.dispatch import Dispatcher, restore_runs
from nenkf_dask.scheduling.lookout import Lookout
from nenkf_dask.scheduling.packing import Pack
from nenkf_dask.scheduling.pool import Pool
from nenkf_dask.scheduling.progress import Progress, State
from nenkf_dask.scheduling.shares import Claim
from nenkf_dask.scheduling.stages import stages_of
from nenkf_dask.scheduling.tracker import ProgressTracker
from nenkf_dask.scheduling.work_unit import Job
from nenkf_dask.simulation.rehearsal import with_stand_ins
from nenkf_dask.store.writer import Writer

WAITING_FOR_TURN = "Waiting for its turn: other jobs have all the workers."

# The driver may share its cores with the workers, so it reports and writes no more often than is useful.
_REPORT_SECONDS = 0.5
_FLUSH_SECONDS = 1.9

_STOP_POLL_SECONDS = 0.1  # between two looks at whether the job is to stop
_WIND_DOWN_SECONDS = 10  # the longest wait for the event loop to drop its work, once it is told to


def drive(
    plan: Plan,
    writer: Writer,
    client: Client,
    pack: Pack,
    watch: Callable[[Progress], None],
    stop: threading.Event,
    new_claim: Callable[[], Claim] = Claim,
) -> Progress:
    """Run what the store lacks, until it is finished or ``stop`` is set. Returns the last progress.

    ``watch`` is called twice a second, and a last time with the state "finished", "stopped" or "failed". Jobs that
    run at once on one client share its workers in the proportion of the priorities in their claims.

    If compiled code is found to differ from the user's Python, all the runs are done again without it.
    """
    with writing(writer.path):
        writer.upgrade(plan)
        writer.rewind_estimates(plan)

    def attempt(rule: StandInRule) -> Progress:
        job = Job(ProgressTracker(plan, writer), _pool_for(plan, client, new_claim()), pack)
        return _attempt(job, rule, watch, stop)

    if plan.inputs.edition < 3:  # Its runs so far were not compared, and the further ones have to mean the same.
        return attempt("trusted")
    if not writer.difference:
        try:
            return attempt("compared")
        except DifferenceError as difference:
            writer.start_again_in_python(plan, str(difference))
    return attempt("none")


def _pool_for(plan: Plan, client: Client, claim: Claim) -> Pool:
    models = [variant.system.model for variant in plan.variants]
    cores = models[0].resources.cores if models[0].resources else None
    return Pool(client, claim, cores, lends_members=any(model.has_separate_members for model in models))


def _attempt(job: Job, rule: StandInRule, watch: Callable[[Progress], None], stop: threading.Event) -> Progress:
    """Do the work of :func:`drive`, but raise DifferenceError if compiled code differs from the user's Python."""
    writer = job.tracker.writer
    try:
        for stage in stages_of(job.tracker.plan, writer):
            plan = stage.plan if rule == "compared" else with_stand_ins(stage.plan, rule)
            job.tracker = ProgressTracker(plan, writer, stage.runs)
            job.tracker.warnings = job.pool.roster.warnings
            if job.tracker.todo.any():
                _run_stage(job, watch, stop)
            if not job.tracker.has_ended:
                break
            if job.tracker.failed == job.tracker.ended:
                raise RunError(f"Every run failed. {job.tracker.failure}")
    except DifferenceError:
        raise
    except Exception as error:
        watch(job.tracker.progress("failed", str(error)))
        raise
    except BaseException:  # such as KeyboardInterrupt
        watch(job.tracker.progress("stopped"))
        raise
    state: State = "finished" if job.tracker.ended == job.tracker.runs else "stopped"
    if state == "finished":
        writer.nature_pieces.remove_all()
    last = job.tracker.progress(state)
    watch(last)
    return last


def _run_stage(job: Job, watch: Callable[[Progress], None], stop: threading.Event) -> None:
    """Run what the job's tracker has to do, or as much as there is time for until ``stop`` is set, and write it."""
    dispatcher = Dispatcher(job, restore_runs(job))
    leaving = threading.Event()  # set when this thread stops attending to the job, as after an error of its own
    coroutine = _dispatch(dispatcher, job.pool, should_stop=lambda: stop.is_set() or leaving.is_set())
    dispatching = asyncio.run_coroutine_threadsafe(coroutine, job.pool.client.loop.asyncio_loop)  # type: ignore
    try:
        _write_and_report_until_done(dispatching, job, watch)
    finally:
        leaving.set()
        concurrent.futures.wait([dispatching], _WIND_DOWN_SECONDS)
        flush(job.tracker.writer)
    dispatching.result(timeout=0)  # This raises the error of the event loop's side, if it had one.


def flush(writer: Writer) -> None:
    """Write the results that are queued, or raise DiskError."""
    with writing(writer.path):
        writer.flush()


def _write_and_report_until_done(
    dispatching: concurrent.futures.Future[None], job: Job, watch: Callable[[Progress], None]
) -> None:
    """This is the calling thread's side of a job."""
    last_flush = time.monotonic()
    if job.tracker.plan.adaptive and job.pool.roster.usable:  # A stage may end before its first report is due.
        watch(job.tracker.progress("running"))
    while not concurrent.futures.wait([dispatching], _REPORT_SECONDS).done:
        if time.monotonic() - last_flush > _FLUSH_SECONDS:
            flush(job.tracker.writer)
            last_flush = time.monotonic()
        pool = job.pool
        if pool.roster.usable and pool.shares.is_contested and pool.claim.is_passed_over:
            watch(job.tracker.progress("waiting", WAITING_FOR_TURN))
        elif pool.roster.usable:
            watch(job.tracker.progress("running", pool.roster.trouble or job.tracker.reason_for_delay()))
        else:
            watch(job.tracker.progress("waiting", pool.roster.trouble or pool.demand.trouble or "Waiting for workers."))


async def _dispatch(dispatcher: Dispatcher, pool: Pool, should_stop: Callable[[], bool]) -> None:
    """Run the dispatcher and watch the workers on the event loop, until either ends or fails."""
    lookout = Lookout(pool)
    tasks = [asyncio.create_task(dispatcher.run()), asyncio.create_task(lookout.run())]
    if pool.lends_members:
        tasks.append(asyncio.create_task(Borrower(pool).run()))
    try:
        while not should_stop():
            ended, _ = await asyncio.wait(tasks, timeout=_STOP_POLL_SECONDS, return_when=asyncio.FIRST_COMPLETED)
            if ended:
                return ended.pop().result()
    except (RunError, DifferenceError):
        raise
    except Exception:
        await lookout.explain_failure()
        raise
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
