"""The rules for when a failure counts and a worker is trusted, without a cluster."""

import math
import random

import pytest

from nenkf_dask.clusters.census import WorkerFacts
from nenkf_dask.scheduling.doubts import Doubts, Failure
from nenkf_dask.scheduling.placement import Placement
from nenkf_dask.scheduling.roster import Link, Roster
from nenkf_dask.scheduling.shares import Claim, Shares


def facts(host="a", **others):
    plain = WorkerFacts(1, host, host, 8, False, False, 0.0, 0.0, 0.0, True, (), ())
    return plain._replace(**others)


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def roster_of(hosts, clock=None):
    roster = Roster(clock or Clock())
    roster.update({f"{host}{number}": facts(host) for number, host in enumerate(hosts)})
    return roster


def outcome(roster, first_worker, fails_on, rng):
    """Try one run until it ends. Returns the workers that it was on, and whether it has failed."""
    doubts = Doubts(roster)
    tried = [first_worker]
    while fails_on(tried[-1]):
        if not doubts.uncounted([Failure("run", tried[-1], 0, "It broke.")]):
            return tried, True
        tried.append(rng.choice(doubts.workers_to_ask()))
    doubts.note_progress("run", tried[-1], math.inf)
    doubts.uncounted([], worked_on=[tried[-1]])
    return tried, False


@pytest.mark.parametrize("seed", range(30))
def test_bad_workers_never_make_a_good_run_fail_and_a_bad_run_fails_soon(seed):
    rng = random.Random(seed)
    if seed % 2:  # Whole hosts are bad, with many workers each.
        roster = roster_of(["bad"] * 12 + ["worse"] * 12 + ["good"] * rng.randint(1, 3))
        bad = {worker for worker in roster.facts if not worker.startswith("good")}
    else:
        roster = roster_of("a" * 7)
        bad = set(rng.sample(sorted(roster.facts), rng.randint(1, 6)))
    for _ in range(200):
        is_bad_run = rng.random() < 0.3
        fails_on = (lambda worker: True) if is_bad_run else bad.__contains__
        tried, has_failed = outcome(roster, rng.choice(sorted(roster.usable)), fails_on, rng)
        assert has_failed == is_bad_run
        assert not has_failed or len(set(tried)) > 1 or len(roster.usable) == 1
        assert len(tried) <= 8
    assert roster.facts.keys() - roster.usable.keys() == bad
    assert len(roster.warnings) == len(bad)


@pytest.mark.parametrize("bad_failure", [("run", 2), ("the whole task", 0)])
def test_another_failure_on_a_bad_worker_neither_confirms_a_true_one_nor_counts(bad_failure):
    roster = roster_of("ab")
    roster.note_outcome("b1", has_worked=True, has_failed=False)
    doubts = Doubts(roster)
    run, cycle = bad_failure
    failure = Failure("run", "a0", 7, "It is true.")
    while doubts.uncounted([failure], worked_on=[failure.worker] * (failure.cycle > 1)):
        (worker,) = doubts.workers_to_ask()
        failure = Failure("run", "a0", 7, "It is true.") if worker == "a0" else Failure(run, "b1", cycle, "It is bad.")
        if worker == "a0":
            doubts.note_progress("the whole task", worker, math.inf)
    assert failure.reason == "It is true."
    assert list(roster.usable) == ["a0"]


def test_a_lone_worker_is_believed_unless_another_has_only_just_gone():
    clock = Clock()
    roster = roster_of("ab", clock)
    roster.update({"a0": facts()})
    doubts = Doubts(roster)
    assert doubts.uncounted([Failure("run", "a0", 0, "")])
    assert doubts.workers_to_ask() == []
    clock.now = 20
    assert doubts.workers_to_ask() == ["a0"]
    assert not doubts.uncounted([Failure("run", "a0", 0, "")])


def test_a_worker_that_was_left_out_gets_another_chance():
    clock = Clock()
    roster = roster_of("ab", clock)
    for worker in ("a0", "a0", "b1", "b1"):
        roster.blame(worker, "It broke.\nThis is its log.")
    assert list(roster.usable) == ["b1"]
    (warning,) = roster.warnings
    assert "a0" in warning
    assert warning.endswith("It broke.")
    clock.now = 301
    roster.update(roster.facts)
    assert list(roster.usable) == ["a0", "b1"]


def test_silence_counts_only_while_the_driver_watches():
    clock = Clock()
    roster = roster_of("ab", clock)
    clock.now = 3600  # The laptop has slept.
    for second in range(45):
        assert not roster.warnings or second > 30
        clock.now += 1
        roster.update({"a0": facts(), "b1": facts(last_seen=clock.now), "c": facts(has_job=False, cores=0)})
        dropped = roster.silent_workers()
    assert dropped == ["a0"]  # The third may be busy with the user's own work.
    assert len(roster.warnings) == 2


@pytest.mark.parametrize("links", [("a0 b1", "c2 b1"), ("b1 a0", "b1 c2")])
def test_the_worker_that_is_in_every_broken_link_is_the_one_left_out(links):
    roster = roster_of("abc")
    for link in links:
        assert roster.note_broken(Link(*link.split()))
    assert list(roster.usable) == ["a0", "c2"]


@pytest.mark.parametrize(
    ("workers", "cores", "calls"),
    [
        ([facts(cores=16)] * 16, 4, 4),
        ([facts(cores=16, threads=16)], 4, 4),
        ([facts(cores=4, node=f"a {job}") for job in range(3)], 4, 3),  # Each batch job has cores of its own.
        ([facts(cores=2)] * 2, 8, 1),
        ([facts(cores=2)] * 5, None, 5),
    ],
)
def test_the_cores_of_a_call_limit_the_calls_of_a_node(workers, cores, calls):
    roster = Roster()
    roster.update({str(number): worker for number, worker in enumerate(workers)})
    assert sum(Placement(roster, Shares(), Claim(1), cores).calls_at_once(roster.usable).values()) == calls


def test_a_job_is_not_left_with_only_the_worker_that_it_leaves_out():
    shares = Shares()
    picky, other = Claim(1, wanted_threads=9), Claim(1, wanted_threads=9)
    for claim in (picky, other):
        shares.join(claim, 0)
    shares.update({"a": 1, "b": 1}, 0)
    picky.left_out = set(picky.workers)
    shares.update({"a": 1, "b": 1}, 1)
    assert other.workers == picky.left_out
    assert picky.workers == {"a", "b"} - picky.left_out
