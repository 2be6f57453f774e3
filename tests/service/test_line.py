"""Jobs that wait for their turn."""

import shutil
import threading
from dataclasses import replace

import numpy as np
from resilience.rig import Paced, advance, until
from service.rig import Service

from nenkf_dask.service.line import Line
from nenkf_dask.service.markers import Submission


class Job:
    def __init__(self, time, priority):
        self.submission = Submission(time, 1, priority)
        self.stop = threading.Event()


def test_turns_go_by_priority_and_then_by_arrival():
    random = np.random.default_rng(5)
    line = Line(3)
    present = []
    for time in range(400):
        waiting_before = [job for job in present if not line.has_turn(job)]
        if present and random.random() < 0.45:
            line.leave(present.pop(random.integers(len(present))))
        elif present and random.random() < 0.2:
            job = present[random.integers(len(present))]
            job.submission = replace(job.submission, priority=random.integers(1, 4))
            line.advance()
        else:
            present.append(Job(time, random.integers(1, 4)))
            line.join(present[-1])
        waiting = [job for job in present if not line.has_turn(job)]
        promoted = [job for job in waiting_before if line.has_turn(job)]
        assert len(present) - len(waiting) == min(3, len(present))
        order = sorted(promoted + waiting, key=lambda job: -job.submission.priority)
        assert order[: len(promoted)] == promoted
        assert line.places() == {job: place for place, job in enumerate(order[len(promoted) :], 1)}


def test_a_line_outlives_a_restart_and_a_job_without_a_worker_waits(tmp_path, start):
    paced = Paced(tmp_path)
    results = tmp_path / "results"
    service = Service(start.brisk, results, "--workers", 0, "--max-active", 1)
    for name, priority in (("first", 1), ("second", 1), ("third", 1), ("urgent", 2), ("dropped", 1)):
        service("submit", paced.files["grid"], "--name", name, "--priority", priority)
    service("cancel", "dropped")

    def places():
        return {name: job["place"] for name, job in service.jobs().items()}

    assert places() == {"first": None, "second": 2, "third": 3, "urgent": 1, "dropped": None}
    assert "Number 3 in the line: the service runs 1 job at a time." in service("jobs").splitlines()[2]
    service.reaches({"first": "waiting", "urgent": "waiting", "dropped": "cancelled"})
    service("cancel", "first")
    assert places() == {"first": None, "second": 1, "third": 2, "urgent": None, "dropped": None}

    service.process.kill()
    service = Service(start.brisk, results, "--workers", 1, "--max-active", 2)
    until(lambda: places() == {"first": None, "second": None, "third": 1, "urgent": None, "dropped": None}, places)
    advance([results / "urgent.zarr"], service.process)

    def states():
        return sorted((service.jobs()[name]["state"], name) for name in ("second", "urgent"))

    until(lambda: [state for state, _ in states()] == ["running", "waiting"], states)
    assert service.jobs()["third"]["ended"] == 0
    service("cancel", "urgent")
    service("cancel", "second")
    service.reaches({"third": "running", "first": "cancelled"})

    # A store that is replaced or deleted while its job is in the line never passes for that job's.
    for name in ("second", "replaced", "deleted"):
        service("submit", paced.files["grid"], "--name", name)
    until(lambda: all(service.jobs()[name]["runs"] for name in ("replaced", "deleted")))
    shutil.rmtree(results / "deleted.zarr")
    shutil.rmtree(results / "replaced.zarr")
    shutil.copytree(results / "first.zarr", results / "replaced.zarr")
    assert "deleted or replaced" in service("fetch", "replaced", "--out", tmp_path / "copy.zarr", code=2)
    service("cancel", "second")
    service.reaches({"replaced": "failed", "deleted": "failed"})
    assert "deleted or replaced" in service.jobs()["replaced"]["message"]
