"""A failure counts only once it has repeated on another worker, since the fault may be the worker's.

The second worker is on another host, if there is one. It also has to be as good as any that could be asked, or two bad
workers would confirm each other.
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

from nenkf_dask.scheduling.roster import Roster, Standing

_MOST_FAILURES = 8  # of one run, after which it has failed in any case


@dataclass(frozen=True)
class Failure:
    """A run has failed on a worker."""

    run: Hashable
    worker: str
    cycle: int  # how far it had come
    reason: str


class Doubts:
    """The failures of one work unit that do not count yet."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._open: dict[Hashable, list[Failure]] = {}  # by run
        self._confirmed: set[tuple[Hashable, int]] = set()  # each run with the cycle of its failure

    @property
    def runs(self) -> list[Hashable]:
        """These runs have failed, and are to be tried again."""
        return list(self._open)

    def workers_to_ask(self) -> list[str]:
        """Return the workers on which the latest failure would count, if it came again. It may be none for a while."""
        roster = self._roster
        failures = next(reversed(self._open.values()))
        tried = {failure.worker for failure in failures}
        furthest = max(failures, key=lambda failure: failure.cycle).worker
        workers = list(roster.usable)
        if len(tried) == 1:
            others = [worker for worker in workers if worker not in tried]
            if not others and roster.expects_a_return:
                return []
            workers = others or workers
        hosts = {roster.facts[worker].host for worker in tried if worker in roster.facts}
        workers = [worker for worker in workers if roster.facts[worker].host not in hosts] or workers
        best = max(map(roster.standing, workers), default=None)
        workers = [worker for worker in workers if roster.standing(worker) == best]
        untried = [worker for worker in workers if worker not in tried]
        return untried or ([furthest] if furthest in workers else workers)

    def uncounted(self, failures: Sequence[Failure], worked_on: Collection[str] = ()) -> list[Failure]:
        """Take note of the failures of some tasks, and return those that do not count yet.

        ``worked_on`` holds the workers on which the model has worked in these tasks.
        """
        roster = self._roster
        standings = {failure.worker: roster.standing(failure.worker) for failure in failures}
        for worker in {*standings, *worked_on}:
            roster.note_outcome(worker, has_worked=worker in worked_on, has_failed=worker in standings)
        return [failure for failure in failures if not self._counts(failure, standings[failure.worker])]

    def _counts(self, failure: Failure, standing_before: Standing) -> bool:
        roster = self._roster
        if (failure.run, failure.cycle) in self._confirmed:
            return True
        self.note_progress(failure.run, failure.worker, failure.cycle)
        failures = [*self._open.pop(failure.run, []), failure]
        self._open[failure.run] = failures  # It is now the latest.
        tried = {each.worker for each in failures}
        is_alone = set(roster.usable) <= {failure.worker} and not roster.expects_a_return
        is_best = all(roster.standing(worker) <= roster.standing(failure.worker) for worker in roster.usable)
        if roster.standing(failure.worker) == Standing.ONLY_FAILED:  # Any of the others may be the good one.
            is_best = is_best and tried >= roster.usable.keys()
        is_furthest = all(each.cycle <= failure.cycle for each in failures)  # An earlier failure is another one.
        is_repeated = len(tried) > 1 and is_furthest and (standing_before == Standing.WORKING or is_best)
        if not (is_alone or is_repeated or len(failures) >= _MOST_FAILURES):
            return False
        del self._open[failure.run]
        self._confirmed.add((failure.run, failure.cycle))
        return True

    def note_progress(self, run: Hashable, worker: str, cycle: float) -> None:
        """Note how far a run has come on a worker. The workers that failed it earlier than that are to blame."""
        failures = self._open.get(run, [])
        for failure in [each for each in failures if each.cycle < cycle]:
            failures.remove(failure)
            if failure.worker != worker:
                self._roster.blame(failure.worker, failure.reason)
        if not failures:
            self._open.pop(run, None)
