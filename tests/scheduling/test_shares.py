"""How the workers are dealt, over some simulated minutes."""

from collections import Counter

import pytest

from nenkf_dask.scheduling.shares import Claim, Shares


def worker_seconds(claims, workers, shares=None, seconds=range(600)):
    """What each claim gets in that time, and how often a worker changes hands."""
    if shares is None:
        shares = Shares()
        for claim in claims:
            shares.join(claim, 0.0)
    held = Counter()
    owners = {}
    changes = 0
    for now in seconds:
        shares.update({f"worker {i}": 1 for i in range(workers)}, float(now))
        dealt = [(worker, claim) for claim in claims for worker in shares.usable(claim)]
        assert len(dealt) == len(dict(dealt)) == workers
        changes += sum(owners.get(worker, claim) is not claim for worker, claim in dealt)
        owners = dict(dealt)
        held.update(owners.values())
    return [held[claim] / len(seconds) for claim in claims], changes


@pytest.mark.parametrize(
    ("priorities", "workers"),
    [([1], 3), ([1, 1], 2), ([1, 1], 1), ([1, 1, 1], 2), ([3, 1], 2), ([1, 2, 0.5], 64), ([10, 1], 1)],
)
def test_jobs_get_workers_in_the_proportion_of_their_priorities(priorities, workers):
    held, _ = worker_seconds([Claim(priority, wanted_threads=1000) for priority in priorities], workers)
    assert held == pytest.approx([workers * priority / sum(priorities) for priority in priorities], rel=0.1)


def test_an_even_deal_stays_as_it_is():
    assert worker_seconds([Claim(1, wanted_threads=99), Claim(1, wanted_threads=99)], 8) == ([4, 4], 0)


def test_what_a_job_cannot_use_goes_to_the_others_and_is_not_saved_up_for_long():
    claims = [Claim(1, wanted_threads=1), Claim(1, wanted_threads=99)]
    shares = Shares()
    for claim in claims:
        shares.join(claim, 0.0)
    assert worker_seconds(claims, 8, shares, range(3600))[0] == [1, 7]
    claims[0].wanted_threads = 99
    assert worker_seconds(claims, 8, shares, range(3600, 3900))[0] == pytest.approx([4, 4], rel=0.1)


def test_a_worker_changes_hands_only_when_its_tasks_have_ended():
    shares = Shares()
    old, new = Claim(1), Claim(1)
    shares.join(old, 0.0)
    shares.update({"worker": 1}, 0.0)
    old.load["worker"] = 1
    shares.join(new, 1.0)
    assert shares.usable(old) == shares.usable(new) == []
    old.load.clear()
    assert shares.usable(new) == ["worker"]


def test_a_job_of_very_many_tasks_pays_for_the_schedulers_time():
    shares = Shares()
    fine, coarse = Claim(1, wanted_threads=99), Claim(1, wanted_threads=99)
    shares.join(fine, 0.0)
    shares.join(coarse, 0.0)
    held = 0
    for now in range(600):
        shares.update({"first": 1, "second": 1}, float(now))
        held += len(shares.usable(fine))
        for _ in range(500 * len(shares.usable(fine))):
            fine.count_task()
    # With x workers it takes 1.5 x seconds in a second, and the other job 2 - x.
    assert held / 600 == pytest.approx(0.8, rel=0.05)
