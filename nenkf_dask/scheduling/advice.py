"""Say when ``--pack auto`` would be over twice as fast: before a run, or during its first seconds."""

import signal
import threading
import time
from contextlib import suppress

from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.isolation import run_isolated, temporary_process
from nenkf_dask.scheduling.cost import Cost, predict_cost
from nenkf_dask.scheduling.packing import Pack
from nenkf_dask.scheduling.progress import Progress

_SECONDS_WORTH_ADVICE = 3.0  # A cluster takes as long to start.
_FIRST_SECONDS = 2.0
_LONG_RUN_FRACTION = 0.1  # A run that has done more in its first seconds will end before advice could help it.
# Packing does little for an ensemble of more numbers, which is also too heavy to try on a login node.
_SMALL_ENSEMBLE = 2**14
_MOST_SECONDS = 60  # for the timing


def cost_if_packing_pays(plan: Plan, cost: Cost) -> Cost | None:
    """Return the cost with ``--pack auto``, if it is under half of the one given."""
    if cost.pack == "auto" or cost.has_slow_model or cost.seconds < _SECONDS_WORTH_ADVICE:
        return None
    packed = predict_cost(plan, "auto", cost.workers)
    return packed if cost.seconds > 2 * packed.seconds else None


class PackingAdviser:
    """Watches a run. If it is a long one, a separate process times both ways, as ``nenkf check`` does."""

    def __init__(self, plan: Plan, pack: Pack) -> None:
        self._thread = threading.Thread(target=self._time_both_ways, args=(plan, pack), daemon=True)
        systems = [variant.system for variant in plan.variants]
        is_light = all(not s.model.program and s.members * s.model.variables <= _SMALL_ENSEMBLE for s in systems)
        self._is_undecided = pack != "auto" and is_light and not plan.inputs.prediction
        self._start: tuple[float, float] | None = None  # the time and the fraction when it was first seen running
        self._advice = ""

    def __call__(self, progress: Progress) -> str:
        """Return the advice, once, when it is ready. At all other times it is empty."""
        if self._is_undecided and progress.state == "running":
            self._start = self._start or (time.monotonic(), progress.fraction)
            started, fraction = self._start
            if time.monotonic() - started > _FIRST_SECONDS:
                self._is_undecided = False
                if progress.fraction - fraction < _LONG_RUN_FRACTION * (1 - fraction):
                    self._thread.start()
        advice = self._advice
        if advice:
            self._advice = ""
        return advice

    def _time_both_ways(self, plan: Plan, pack: Pack) -> None:
        with suppress(Exception), temporary_process():  # Whatever is wrong with the experiment, the run will say.
            self._advice = run_isolated(_advice, plan, pack)


def _advice(plan: Plan, pack: Pack) -> str:
    if hasattr(signal, "alarm"):
        signal.alarm(_MOST_SECONDS)
    cost = predict_cost(plan, pack, None)
    packed = cost_if_packing_pays(plan, cost)
    if packed is None:
        return ""
    return (
        f"Packing would be about {cost.seconds / packed.seconds:.0f} times as fast here, with the same results. "
        "Stop this run, and continue it with --pack auto."
    )
