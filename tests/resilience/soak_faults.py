"""Freeze workers and cut their links at random, and compare every store with an undisturbed run.

A brief fault heals after a few seconds. A lasting one stays until the service has dealt with it. Faults overlap, but
one node is always left alone. A fault counts only if the scheduler shows a task that it holds up.
"""

import itertools
import random
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from resilience.faults import FAULTS, Fault, look
from resilience.hosts import Network, Site
from resilience.rig import assert_consistent
from support import local_client

import nenkf_dask

NODES = 4
BRIEF_SECONDS = (1.5, 5.0)
HARMLESS_SECONDS = 4.0  # A lasting cut between workers heals once nothing has needed that link for so long.
PATIENCE_SECONDS = 60.0  # for the service to deal with a lasting fault
RETURN_SECONDS = 15.0  # for a worker to be heard from again, before it is replaced
START_SECONDS = 60.0  # for a new worker to join
STALL_SECONDS = 90.0  # for a job to make any progress
HEARD_SECONDS = 2.0  # A healthy worker's last heartbeat is no older than this.
POLL_SECONDS = 0.25

_MODELS = """
import time
import numpy as np

def step(x, forcing, t, dt, cost):
    time.sleep(cost * len(x))
    return 3.0 * np.sin(2.0 * np.roll(x, 1, axis=1)) + dt * forcing

def member(x, forcing, t, dt, cost):
    time.sleep(cost)
    return 3.0 * np.sin(2.0 * np.roll(x, 1)) + dt * forcing

member.per_member = True
"""
_COMMON = """
seed = 3
compiled = false  # Otherwise each worker that is replaced would start numba.
spinup = 2
model = { name = "sleeping.py:%s", size = 3, dt = 1.0, cost = %s }
initial = { mean = 1.0, std = 1.0 }
noise = { sigma = 1.0, phi = 0.5 }
truth = { spinup_time = 4.0, model = { cost = 0.0 } }
observations = { every = 1, error_std = 0.5 }
filter = { members = 8, initial_spread = 1.0 }
output = { trajectory = true }
"""
_PRIOR = 'prior."noise.sigma" = { mean = 1.5, std = 0.5 }'
_GRID = 'grid = { "noise.sigma" = { start = 0.5, stop = 2.0, step = 0.1 } }'
# Each has a function, its seconds for one step of a member, and further settings. Each sleeps for 20 to 40 s in all.
EXPERIMENTS = {
    "grid": ("step", 0.015, f"repeats = 2\ncycles = 8\n{_GRID}"),
    "nested": ("step", 0.01, f"cycles = 80\nestimate = {{ filters = 6, window = 4, {_PRIOR} }}"),
    "posterior": ("step", 0.008, f'cycles = 6\nestimate = {{ method = "posterior", draws = 30, {_PRIOR} }}'),
    "members": ("member", 0.25, "cycles = 12"),
}

# These are the ways in which a fault ends. The last two do not count among the faults.
BY_SERVICE = "ended by the service"
HEALED = "healed"
OVERDUE = "never dealt with"
MISSED = "missed the work"


class Jobs:
    """Keeps one job of each experiment under way, and checks the store of each job that ends."""

    def __init__(self, folder):
        self.finished = Counter()
        self.under_way = {}  # the name of each experiment's job
        self._files = {}
        self._references = {}
        self._submissions = {}  # the future of each job's store
        self._progress = {}  # each job's fraction, and when that last changed
        (folder / "sleeping.py").write_text(_MODELS)
        with local_client(workers=2, threads=1) as client:
            for experiment, (function, cost, settings) in EXPERIMENTS.items():
                file = folder / f"{experiment}.toml"
                file.write_text(_COMMON % (function, cost) + settings)
                reference = nenkf_dask.run(file, client=client, settings={"model.cost": 0.0}, progress=False)
                assert (reference.status == 1).all()
                self._files[experiment] = file
                self._references[experiment] = reference

    def submit(self, site, background, rng):
        """Submit in the background, since a trial step takes seconds, during which faults have to be watched."""
        for experiment, file in self._files.items():
            if experiment not in self.under_way:
                name = f"{experiment}-{self.finished[experiment] + 1}"
                flags = "--name", name, "--pack", rng.choice([1, 2, "auto"])
                if experiment == "nested":  # Its filters are to be on several workers, which then need each other.
                    flags = "--name", name, "--pack", rng.choice([1, 2]), "--priority", 4
                self._submissions[name] = background.submit(site.submit, file, *flags)
                self.under_way[experiment] = name

    def check(self, view, is_calm):
        """While faults hold up most nodes, a job may get no turn. Its standstill counts once it ``is_calm``."""
        for experiment, name in list(self.under_way.items()):
            if not self._submissions[name].done():
                continue
            store = self._submissions[name].result()
            job = view.jobs.get(name)
            if job is None:  # The view is older than the submission.
                continue
            if job["state"] == "finished":
                assert_consistent(store, self._references[experiment], finished=True)
                self.finished[experiment] += 1
                del self.under_way[experiment]
                continue
            assert job["state"] in ("waiting", "running"), job
            fraction, since = self._progress.get(name, (None, None))
            if job["fraction"] != fraction or not is_calm:
                self._progress[name] = job["fraction"], view.time
            else:
                assert view.time - since < STALL_SECONDS, f"A job stands still: {job}"


@dataclass
class Ongoing:
    """A fault that has not healed yet."""

    fault: Fault
    seconds: float | None  # None for a lasting fault
    began: float
    last_harm: float

    def ending(self, view):
        """Take note of a view, and say how the fault ends now. Returns None if it goes on."""
        self.fault.observe(view)
        if not self.fault.is_harmless(view):
            self.last_harm = view.time
        if self.fault.is_dealt_with(view):
            return BY_SERVICE if self.fault.hit else MISSED
        healed = HEALED if self.fault.hit else MISSED
        if self.seconds is not None:
            return healed if view.time - self.began > self.seconds else None
        if view.time - self.last_harm > HARMLESS_SECONDS:
            return healed
        return OVERDUE if view.time - self.began > PATIENCE_SECONDS else None


class FaultSoak:
    def __init__(self, network, site, jobs, options):
        self.network = network
        self.site = site
        self.jobs = jobs
        self.random = random.Random(options.seed)
        self.most_faults = options.faults
        self.began = time.time()
        self.deadline = self.began + 60 * options.minutes
        self.endings = defaultdict(Counter)  # by the kind of fault
        self.replaced = 0
        self.ongoing = []
        self.deck = []  # the coming faults, each as its class and whether it lasts
        self.healed_at = dict.fromkeys(site.nodes, self.began)
        self.expected_by = dict.fromkeys(site.nodes, self.began + START_SECONDS)

    def count(self, *endings):
        return sum(counter[ending] for counter in self.endings.values() for ending in endings)

    @property
    def goes_on(self):
        faults = self.count(BY_SERVICE, HEALED) + len(self.ongoing)
        return faults < self.most_faults and time.time() < self.deadline and not self.count(OVERDUE)

    def run(self):
        with ThreadPoolExecutor(1) as background:
            while self.goes_on or self.ongoing or self.jobs.under_way:
                assert self.site.service.running, "The service has ended."
                if self.goes_on or self.ongoing:
                    self.jobs.submit(self.site, background, self.random)
                view = self.site.head.call(look, self.site.address)
                self.end_faults(view)
                healthy = self.tend_workers(view)
                if self.goes_on:
                    self.begin_fault(view, healthy)
                self.jobs.check(view, is_calm=not self.ongoing)
                time.sleep(POLL_SECONDS)

    def end_faults(self, view):
        for ongoing in list(self.ongoing):
            ending = ongoing.ending(view)
            if ending is None:
                continue
            fault = ongoing.fault
            fault.heal()
            self.ongoing.remove(ongoing)
            self.endings[fault.kind][ending] += 1
            if ending == MISSED:
                self.deck.insert(0, (type(fault), ongoing.seconds is None))
            for node in fault.nodes:
                self.healed_at[node] = time.time()
                self.expected_by[node] = time.time() + RETURN_SECONDS
            addresses = " and ".join(worker.address for worker in fault.workers)
            naming = "named" if fault.named else "not named"
            self.say(f"{fault.kind}, {addresses}: {ending} after {view.time - ongoing.began:.0f} s, {naming}")

    def tend_workers(self, view):
        """Replace the workers that do not come back, and return the nodes that are healthy."""
        disturbed = {node for ongoing in self.ongoing for node in ongoing.fault.nodes}
        healthy = []
        for node in self.site.nodes:
            if node in disturbed:
                continue
            worker = view.workers.get(node.address)
            heard = worker is not None and worker.last_seen > max(self.healed_at[node], view.time - HEARD_SECONDS)
            if not self.site.workers[node].running or (not heard and view.time > self.expected_by[node]):
                self.site.start_worker(node)
                self.replaced += 1
                self.healed_at[node] = time.time()
                self.expected_by[node] = time.time() + START_SECONDS
            elif heard and self.site.worker_alone(node):
                self.expected_by[node] = view.time + RETURN_SECONDS
                healthy.append(node)
        return healthy

    def begin_fault(self, view, healthy):
        """Begin a fault of the deck on busy nodes, if one node stays healthy. One that is sure to hit comes first."""
        if all(fault_class.size == 2 for fault_class, _ in self.deck):  # Those may go on missing the work for long.
            self.deck = self.new_deck()
        busy = [node for node in healthy if view.workers[node.address].tasks]
        choices = []
        for fault_class, lasts in self.deck:
            if len(healthy) <= fault_class.size:
                continue
            for nodes in self.shuffled(itertools.combinations(busy, fault_class.size)):
                fault = fault_class(self.network, self.site, nodes, view)
                if not view.names(*fault.workers):  # A message about an earlier fault must not pass for a new one.
                    choices.append((fault, lasts))
        if not choices:
            return
        fault, lasts = max(choices, key=lambda choice: choice[0].holds_up_work(view))
        fault.begin()
        self.deck.remove((type(fault), lasts))
        seconds = None if lasts else self.random.uniform(*BRIEF_SECONDS)
        self.ongoing.append(Ongoing(fault, seconds, began=time.time(), last_harm=time.time()))

    def new_deck(self):
        """Cuts between workers seldom have a chance to hit, so they come first, and half as often as other faults."""
        cards = list(itertools.product(FAULTS, (False, True)))
        of_two = [card for card in cards if card[0].size == 2]
        of_one = [card for card in cards if card[0].size == 1]
        return self.shuffled(of_two) + self.shuffled(2 * of_one)

    def shuffled(self, items):
        items = list(items)
        self.random.shuffle(items)
        return items

    def say(self, text):
        print(f"{time.time() - self.began:4.0f} s, {self.count(BY_SERVICE, HEALED):3} faults: {text}", flush=True)

    def report(self):
        for kind, counter in sorted(self.endings.items()):
            counts = ", ".join(f"{counter[ending]} {ending}" for ending in (BY_SERVICE, HEALED, MISSED, OVERDUE))
            print(f"{kind.capitalize()}: {counts}.")
        print(f"Workers replaced: {self.replaced}. Jobs finished with equal bits: {dict(self.jobs.finished)}.")


def soak_with_faults(folder, options):
    """Go on until ``options.faults`` freezes and cuts have hit work under way."""
    with Network(folder / "hosts") as network:
        jobs = Jobs(folder)
        site = Site(network, NODES)
        soak = FaultSoak(network, site, jobs, options)
        try:
            soak.run()
        except Exception:
            print(f"The service's log:\n{site.service.output}")
            raise
        finally:
            soak.report()
    faults = soak.count(BY_SERVICE, HEALED)
    assert not soak.count(OVERDUE), f"A fault was not dealt with in {PATIENCE_SECONDS:.0f} s.\n{site.service.output}"
    assert faults >= options.faults, f"The time was up after {faults} faults."
    print(
        f"{faults} freezes and cuts hit work under way, and the service ended {soak.count(BY_SERVICE)} of them. "
        "Every store ended with the bits of an undisturbed run."
    )
