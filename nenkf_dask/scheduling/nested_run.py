"""One nested run as the driver holds it between segments: its checkpoint, and what is stored when it ends."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Self

import numpy as np

from nenkf_dask.arrays import Array, named_under, under
from nenkf_dask.estimators.diagnostics import diagnose
from nenkf_dask.estimators.interface import FAILED_FILTERS, INTERVAL
from nenkf_dask.estimators.prior import Prior
from nenkf_dask.estimators.screening import PATIENCE, FilterHealth
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.failures import log_of, reason_of, with_log
from nenkf_dask.filters.status import FAILED
from nenkf_dask.scheduling.tasks import OUTCOMES
from nenkf_dask.simulation.outer_loop import OuterState
from nenkf_dask.simulation.scoring import scores_of_nested_run
from nenkf_dask.simulation.state import FilterStates
from nenkf_dask.store.status import Status
from nenkf_dask.store.writer import Writer


@dataclass(eq=False)
class NestedRun:
    """One repeat at one point. ``outer`` and ``inner`` have one row, that of this repeat."""

    number: int  # in the store
    repeat: int
    outer: OuterState
    theta: list[Array]  # the history so far, in pieces (outer cycles, filters, parameters)
    inner: FilterStates | None = None  # None until the inner filters have run
    truth_digest: str = ""  # of the nature run that they have been following
    log: str = ""  # of the first inner filter that has failed

    @classmethod
    def start(cls, system: System, number: int, repeat: int) -> Self:
        assert system.estimator is not None
        outer = OuterState.at_prior(system.estimator, system.seed, repeat)
        return cls(number, repeat, outer, [outer.reported_theta(system.estimator)])

    @classmethod
    def restore(cls, writer: Writer, system: System, number: int, repeat: int) -> Self | None:
        """Go on from a run's checkpoint, if it has one."""
        assert system.estimator is not None
        arrays = writer.checkpoints.load(number)
        if arrays is None:
            return None

        def part(prefix: str) -> dict[str, Array]:
            return {name: array[None] for name, array in named_under(prefix, arrays).items()}

        outer_cycle = int(arrays["outer_cycle"])
        belief = system.estimator.method.belief_type.from_arrays(part("belief."))
        outer = OuterState(outer_cycle, belief, FilterHealth.from_arrays(part("health.")))
        inner = FilterStates.from_arrays(part("state."))
        inner = inner.with_totals_of(system)
        theta = writer.read("theta", number)[: outer_cycle + 1, : system.filters]
        return cls(number, repeat, outer, [theta], inner, str(arrays["truth"]), str(arrays.get("log", "")))

    @property
    def outer_cycle(self) -> int:
        return self.outer.outer_cycle

    @property
    def failed(self) -> Array:
        """List the inner filters that were lost to a failure. A stray that fails after it was dropped is not one."""
        if self.inner is None:
            return np.zeros(0, np.intp)
        health = self.outer.health[0]
        return np.flatnonzero(~health.alive & (health.strikes < PATIENCE) & (self.inner.status[0] == FAILED))

    def take_up(self, outer: OuterState, inner: FilterStates, theta: Array) -> None:
        """Move on to a segment's end. Only one log is kept, so that the checkpoints stay small."""
        texts = inner.reason[0]
        self.outer = outer
        self.inner = replace(inner, reason=np.array([[reason_of(text) for text in texts]], object))
        self.theta.append(theta)
        if len(self.failed):
            self.log = log_of(texts[self.failed[0]]) or self.log

    def checkpoint(self) -> dict[str, Array]:
        assert self.inner is not None
        arrays = {"outer_cycle": np.array(self.outer_cycle), "truth": np.array(self.truth_digest)}
        arrays["log"] = np.array(self.log)
        for prefix, record in (("belief", self.outer.belief), ("health", self.outer.health), ("state", self.inner)):
            arrays |= under(f"{prefix}.", record[0].arrays())
        return arrays

    def outcome(self, system: System) -> dict[str, Array]:
        """Return the store's variables when the run has ended, each with one row."""
        assert system.estimator is not None and self.inner is not None
        alive = self.outer.health.alive[0]
        status_of_first_loss, reason = self._losses()
        values = {"lost_filters": np.sum(~alive), "reason": np.array(with_log(reason, self.log), object)}
        values[FAILED_FILTERS] = len(self.failed)
        if self.outer.has_quorum(system.estimator)[0]:
            theta = np.concatenate(self.theta)
            values |= scores_of_nested_run(system, self.inner[0, alive])
            values["status"] = np.int8(Status.DONE)
            values["estimate"] = theta[-1, alive].mean(axis=0)
            values["estimate_std"] = theta[-1, alive].std(axis=0, ddof=1)
            values["estimate_lower"], values["estimate_upper"] = self._interval(system.estimator.prior, alive)
            values["diagnostics"] = diagnose(theta, system.estimator.prior, system.estimator.drift > 0)
        else:
            values["status"] = np.int8(status_of_first_loss)
        return {name: np.asarray(value)[None] for name, value in values.items()}

    def _interval(self, prior: Prior, alive: Array) -> Array:
        """Return the 90% interval (2, parameters) of a distribution that is normal in the prior's coordinates."""
        members = self.outer.belief.theta[0, alive]
        deviations = np.array([NormalDist().inv_cdf(quantile) for quantile in INTERVAL])
        ends = members.mean(axis=0) + np.outer(deviations, members.std(axis=0, ddof=1))
        return prior.natural(prior.clip(ends))

    def _losses(self) -> tuple[Status, str]:
        """Say what became of the first inner filter that failed, or else that was lost, and the run's reason."""
        assert self.inner is not None
        health = self.outer.health[0]
        lost = np.flatnonzero(~health.alive)
        if len(lost) == 0:
            return Status.DONE, ""
        first = lost[0]
        count = f"{len(lost)} of {len(health.alive)} inner filters were lost."
        if len(self.failed):
            return Status.FAILED, f"{count} The first that failed: {self.inner.reason[0, self.failed[0]]}"
        # What a stray did after it was dropped depends on where the segment ended, so it is not looked at.
        if health.strikes[first] >= PATIENCE:
            return Status.DIVERGED, f"{count} The first: It lost track of the observations."
        return OUTCOMES[self.inner.status[0, first]], f"{count} The first: {self.inner.reason[0, first]}"
