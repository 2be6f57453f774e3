"""Say when the truth of a twin experiment would outlast its filters, and what would shorten it."""

from collections.abc import Iterator

from nenkf_dask.scheduling.cost import Cost, TruthCost
from nenkf_dask.scheduling.progress import duration

_LEAST_SECONDS = 10.0  # A shorter truth is not worth a warning.
_LEAST_SHARE = 0.1  # of the truth's time, which a remedy has to save in order to be named


def slow_truth_rows(cost: Cost) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for the warning, and for each remedy that applies."""
    truth = cost.truth
    if truth is None:
        return
    filter_seconds = cost.seconds - truth.seconds
    if truth.seconds < max(_LEAST_SECONDS, filter_seconds):
        return
    times = f"about {duration(truth.seconds)}, and the filters that wait for it {duration(max(filter_seconds, 1))}"
    yield "Warning", f"the truth takes {times}. A truth runs on one worker."
    for remedy in _remedies(truth, filter_seconds):
        yield "Advice", remedy


def _remedies(truth: TruthCost, filter_seconds: float) -> Iterator[str]:
    nature = truth.nature
    worthwhile = _LEAST_SHARE * truth.seconds
    spinup = truth.rounds * truth.spinup_seconds
    if spinup > worthwhile:
        spinup_time = nature.spinup_steps * nature.model.dt
        yield (
            f"a lower truth.spinup_time saves up to {duration(spinup)}. It is {spinup_time:g}, "
            f"or {nature.spinup_steps:,} steps, and can be 0 if [initial] is a state that is already spun up."
        )
    spare = truth.rounds * (nature.cycles - truth.used_cycles) * truth.cycle_seconds
    if spare > worthwhile:
        yield (
            f"filter.initial_spread saves {duration(spare)}. Without it the truth runs {nature.cycles:,} cycles and "
            f"not {truth.used_cycles:,}, to draw the first members from."
        )
    repeated = (truth.rounds - truth.rounds_if_shared) * truth.run_seconds
    if repeated > worthwhile:
        yield f"truth.shared = true saves {duration(repeated)}. The repeats then have one truth, and not one each."
    needed = truth.rounds_if_shared * (truth.used_cycles - 1) * truth.cycle_seconds
    if needed > max(worthwhile, 2 * filter_seconds):
        yield (
            f"a cheaper truth.model saves up to {duration(needed)} in the experiment's own cycles. One that is "
            f"{needed / filter_seconds:,.0f} times as fast would take as long for them as the filters do."
        )
