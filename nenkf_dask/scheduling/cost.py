"""Predict what a plan will cost, by timing a few cycles. ``docs/background/performance.md`` has the model."""

import math
import time
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.clusters.options import core_count
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.planning.plan import Plan, Variant
from nenkf_dask.experiment.planning.trial_points import some, start_of, time_span
from nenkf_dask.experiment.systems.nature import Nature, NatureError
from nenkf_dask.experiment.systems.static_source import FreeRun
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.failures import reason_of
from nenkf_dask.filters.status import FAILED
from nenkf_dask.scheduling import packing
from nenkf_dask.scheduling.model_timing import SLOW_SECONDS, ForecastTime, ModelTimer, TimedModel, is_per_member
from nenkf_dask.scheduling.packing import IN_GRAPH, SEGMENT_SECONDS, SUBMITTED, Pack
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.nature_run import NatureRun, run_nature
from nenkf_dask.simulation.repeat_data import RepeatData

_OPENING_SECONDS = 0.5  # to make the store and get the first task under way
_TIMED_SECONDS = 0.2  # for which the filter of each timed variant runs
_TIMED_VARIANTS = 5
_TIMED_FILTERS = 16  # the most that are timed together in one batch
_TRIAL_CYCLES = 300  # the most cycles of the nature run that is made for the timing
_TRIAL_SPINUP_STEPS = 1000  # and the most steps of its spin-up


@dataclass(frozen=True)
class TruthCost:
    """The cost of a plan's nature runs, if all were like one variant's. Each runs on one worker."""

    nature: Nature
    used_cycles: int  # that the filters need of it
    spinup_seconds: float
    cycle_seconds: float
    rounds: int  # of as many nature runs as there are workers
    rounds_if_shared: int  # with truth.shared

    @property
    def run_seconds(self) -> float:
        return self.spinup_seconds + (self.nature.cycles - 1) * self.cycle_seconds

    @property
    def seconds(self) -> float:
        return self.rounds * self.run_seconds


@dataclass(frozen=True)
class Cost:
    """The cost of a whole plan, without the start of the cluster."""

    workers: int
    pack: Pack
    tasks: int
    arithmetic: float  # seconds on one core
    seconds: float  # from start to end on all the workers, with scheduling
    truth: TruthCost | None  # the longest of those that were timed, or None with a user's observations
    has_slow_model: bool  # whether a forecast takes so long that it was predicted, and not run


@dataclass(frozen=True)
class _Timing:
    """What was measured of one variant."""

    cycle_seconds: float  # of one cycle of one filter
    side_by_side: int  # the calls of one forecast that can run on different workers
    truth: ForecastTime | None
    is_slow: bool  # Then the cycle is taken to be its forecast alone.


@dataclass(frozen=True)
class _TaskLayout:
    """How the runs would be divided into tasks."""

    tasks: int
    busy_workers: int  # that have a task at the same time
    has_barrier: bool  # whether the inner filters of a run are in several tasks, which meet at each outer update


@dataclass(frozen=True)
class _VariantCost:
    """What the filters of a plan would cost if all its points were like one variant's. See :class:`Cost`."""

    tasks: int
    arithmetic: float
    seconds: float
    truth: TruthCost | None  # which the other fields leave out
    has_slow_model: bool


def predict_cost(plan: Plan, pack: Pack, workers: int | None) -> Cost:
    """Time a plan's filter on this machine, and scale that to the whole plan on ``workers`` cores like it."""
    workers = core_count(workers)
    timer = ModelTimer()
    try:
        variants = some(plan.variants, _TIMED_VARIANTS)
        costs = [_variant_cost(plan, variant, pack, workers, timer) for variant in variants]
    except NatureError as error:
        raise InputError(str(error)) from None
    truths = [cost.truth for cost in costs if cost.truth]
    longest = max(truths, key=lambda truth: truth.seconds, default=None)
    truth_arithmetic = fmean(truth.run_seconds for truth in truths) * sum(_nature_runs(plan)) if truths else 0.0
    truth_seconds = longest.seconds if longest else 0.0
    return Cost(
        workers=workers,
        pack=pack,
        tasks=round(fmean(cost.tasks for cost in costs)),
        arithmetic=fmean(cost.arithmetic for cost in costs) + truth_arithmetic,
        seconds=_OPENING_SECONDS + truth_seconds + fmean(cost.seconds for cost in costs),
        truth=longest,
        has_slow_model=any(cost.has_slow_model for cost in costs),
    )


def _nature_runs(plan: Plan) -> list[int]:
    """Return the number of runs of each truth. Variants may have the same one, and so may repeats."""
    runs_by_truth = {}
    for variant in plan.variants:
        if variant.nature:
            runs_by_truth[variant.nature.key(0)] = 1 if variant.nature.shared else plan.repeats_per_point
    return list(runs_by_truth.values())


def _variant_cost(plan: Plan, variant: Variant, pack: Pack, workers: int, timer: ModelTimer) -> _VariantCost:
    system = variant.system
    timing = _time_variant(plan, variant, _batch_size(plan, variant, pack), timer)
    run_seconds = timing.cycle_seconds * system.filter_cycles
    arithmetic = run_seconds * plan.runs
    if system.estimator:
        layout = _nested_layout(plan, system, pack, workers, timing.cycle_seconds)
    elif system.strategy:
        layout = _strategy_layout(plan, system, pack, workers, timing.cycle_seconds)
    else:
        layout = _grid_layout(plan, variant, pack, workers, run_seconds)

    if timing.side_by_side > 1 and layout.busy_workers < workers:
        calls = layout.busy_workers * timing.side_by_side
        layout = replace(layout, busy_workers=round(calls / math.ceil(calls / workers)))

    overhead = IN_GRAPH if layout.has_barrier else SUBMITTED
    central_overhead = layout.tasks * overhead.central
    worker_overhead = layout.tasks * overhead.worker
    work = arithmetic + worker_overhead
    if layout.has_barrier:
        # At a barrier the workers wait for the scheduler.
        seconds = central_overhead + work / layout.busy_workers
    else:
        # The scheduler works at the same time as the workers, but on their cores if they fill this machine.
        if layout.busy_workers == core_count(None):
            work += central_overhead
        seconds = max(central_overhead, work / layout.busy_workers)
    truth = _truth_cost(plan, variant, timing.truth, workers)
    return _VariantCost(layout.tasks, arithmetic, seconds, truth, timing.is_slow)


def _truth_cost(plan: Plan, variant: Variant, forecast: ForecastTime | None, workers: int) -> TruthCost | None:
    nature = variant.nature
    if nature is None or forecast is None:
        return None
    runs = _nature_runs(plan)
    return TruthCost(
        nature=nature,
        used_cycles=variant.system.cycles,
        spinup_seconds=forecast.seconds(nature.spinup_steps),
        cycle_seconds=forecast.seconds(nature.steps),
        rounds=math.ceil(sum(runs) / workers),
        rounds_if_shared=math.ceil(len(runs) / workers),
    )


def _nested_layout(plan: Plan, system: System, pack: Pack, workers: int, cycle_seconds: float) -> _TaskLayout:
    estimator = system.estimator
    assert estimator is not None
    repeats = packing.repeats_per_task(system, plan.points, plan.repeats_per_point, pack, workers)
    units = plan.points * math.ceil(plan.repeats_per_point / repeats)
    window_seconds = cycle_seconds * estimator.window * system.filters * repeats
    group_size = packing.filters_per_task(system.filters, pack, window_seconds, units, workers)
    groups = math.ceil(system.filters / group_size)
    if groups > 1:
        # Each outer cycle has a task for each group of inner filters, and one for the outer update.
        tasks_per_unit = (groups + 1) * estimator.outer_cycles
    else:
        # Each segment is one task.
        unit_seconds = cycle_seconds * system.cycles * system.filters * repeats
        tasks_per_unit = math.ceil(unit_seconds / SEGMENT_SECONDS)
    return _TaskLayout(units * tasks_per_unit, busy_workers=min(workers, units * groups), has_barrier=groups > 1)


def _strategy_layout(plan: Plan, system: System, pack: Pack, workers: int, cycle_seconds: float) -> _TaskLayout:
    assert system.strategy is not None
    budget = system.strategy.budget
    estimates = plan.runs
    runs = budget.runs_per_generation
    runs_per_task = packing.points_per_task(system, 1, pack, cycle_seconds * system.cycles, runs * estimates, workers)
    tasks_at_once = estimates * math.ceil(runs / runs_per_task)
    generations = math.ceil(budget.expected_runs / runs)
    tasks = generations * (tasks_at_once + estimates)  # Each generation ends in one task for the update.
    return _TaskLayout(tasks, busy_workers=min(workers, tasks_at_once), has_barrier=False)


def _grid_layout(plan: Plan, variant: Variant, pack: Pack, workers: int, run_seconds: float) -> _TaskLayout:
    system = variant.system
    repeats = packing.repeats_per_task(system, plan.points, plan.repeats_per_point, pack, workers)
    points = packing.points_per_task(system, repeats, pack, run_seconds, plan.runs, workers)
    # A task holds points of one variant only.
    variant_points = len(plan.points_of(variant))
    variants = plan.points // variant_points
    tasks = variants * math.ceil(plan.repeats_per_point / repeats) * math.ceil(variant_points / points)
    return _TaskLayout(tasks, busy_workers=min(workers, tasks), has_barrier=False)


def _batch_size(plan: Plan, variant: Variant, pack: Pack) -> int:
    """The filters of a task that have common random numbers are timed together, since that makes each cheaper."""
    estimator = variant.system.estimator
    if estimator and not estimator.shared_noise:
        return 1
    filters = packing.filters_at_once(variant.system) if plan.parameters else len(plan.points_of(variant))
    if pack != "auto":
        filters = min(filters, pack)
    return min(filters, _TIMED_FILTERS)


def _time_variant(plan: Plan, variant: Variant, filters: int, timer: ModelTimer) -> _Timing:
    """Time a batch of up to ``filters`` filters, on a short nature run or on the user's observations."""
    system = variant.system
    nature = variant.nature
    points = plan.points_of(variant)
    middle_point = points[len(points) // 2]
    settings = plan.settings_at(variant, np.full(filters, middle_point))
    if system.unknowns:
        system.unknowns.put_theta(system.unknowns.prior.mean, settings)

    first_time, _ = time_span(plan, variant)
    truth = None
    if nature:
        values = nature.settings.values
        timed = TimedModel(nature.model, nature.noise, nature.compiled, nature.start.mean, values, first_time)
        truth = timer.forecast_time(timed, 1, min(_TRIAL_SPINUP_STEPS, max(nature.spinup_steps, nature.steps)))
    timed = TimedModel(system.model, system.noise, system.compiled, start_of(variant).mean, settings[0], first_time)
    steps = _steps_per_cycle(plan, variant)
    forecast = timer.forecast_time(timed, system.members, math.ceil(steps))
    forecast_seconds = forecast.seconds(steps) if forecast else 0.0
    is_slow = forecast_seconds > SLOW_SECONDS
    is_spread = is_per_member(system.model) and (is_slow or system.model.program is not None)
    side_by_side = system.members if is_spread else 1

    if nature:
        true_states, truth = _short_truth(nature, min(system.cycles, _TRIAL_CYCLES), truth)
    if is_slow:
        return _Timing(forecast_seconds, side_by_side, truth, is_slow)
    cycles = max(2, _affordable(system.cycles, forecast_seconds))
    if cycles < system.cycles:
        system = replace(system, cycles=cycles, spinup=0)
    if isinstance(run := system.static, FreeRun) and _affordable(run.cycles, forecast_seconds) < run.cycles:
        system = replace(system, static=replace(run, count=run.members, spinup=1))  # The timing cannot wait for it.
    if nature:
        system = replace(system, cycles=min(system.cycles, len(true_states)), spinup=0, initial_spread=0.01)
        data = RepeatData.twin(system, nature, true_states, 0)
    else:
        assert plan.inputs.measurements is not None
        data = RepeatData.measured(system, plan.inputs.measurements)
    settings = settings[: max(1, _affordable(filters, forecast_seconds))]
    return _Timing(_time_filters(plan, system, data, settings), side_by_side, truth, is_slow)


def _steps_per_cycle(plan: Plan, variant: Variant) -> float:
    """Return the mean number of steps in a forecast of the filters."""
    system = variant.system
    if variant.nature:
        return variant.nature.steps * variant.nature.model.dt / system.model.dt
    assert plan.inputs.measurements is not None
    return float(RepeatData.measured(system, plan.inputs.measurements).steps.mean())


def _affordable(wanted: int, seconds_each: float) -> int:
    """Return how many of the ``wanted`` steps, cycles or filters the timing has time for."""
    return wanted if wanted * seconds_each <= SLOW_SECONDS else int(SLOW_SECONDS / seconds_each)


def _short_truth(nature: Nature, cycles: int, known: ForecastTime | None) -> tuple[Array, ForecastTime]:
    """Return up to ``cycles`` true states for the filters to be timed on, and the time of the truth's forecasts."""
    spinup_steps = min(nature.spinup_steps, _TRIAL_SPINUP_STEPS)
    if known:
        forecasts = _affordable(cycles - 1, known.seconds(nature.steps))
        if forecasts < min(1, cycles - 1):  # The filters get a truth that stands still.
            return np.tile(nature.start.mean[: nature.kept], (2, 1)), known
        short = replace(nature, cycles=forecasts + 1, spinup_steps=_affordable(spinup_steps, known.step))
        return run_nature(short, 0), known
    short = replace(nature, cycles=cycles, spinup_steps=spinup_steps)
    run_nature(replace(short, cycles=1, spinup_steps=0), 0)  # This loads the kernel, which is not to be timed.
    started = time.perf_counter()
    run = NatureRun(short, 0)
    states = run.advance(cycles)
    seconds = time.perf_counter() - started - run.seconds_of_comparing
    return states, ForecastTime(call=0.0, step=seconds / (spinup_steps + cycles * nature.steps))


def _time_filters(plan: Plan, system: System, data: RepeatData, settings: Array) -> float:
    """Return the seconds of one cycle of one filter, in a batch with a filter for each row of ``settings``."""
    if system.strategy:
        system = system.without_outputs()
    # The kernels are loaded or compiled by a first batch, which is not timed.
    Batch(system, {0: data}, settings[:1]).advance(0, min(2, system.cycles))
    batch = Batch(system, {0: data}, settings)
    cycle_seconds = _time_cycle(batch, system, len(settings))
    if plan.points == 1 and not system.unknowns and (batch.states.status == FAILED).all():
        raise InputError(f"The run fails in its first cycles. {reason_of(batch.states.reason.flat[0])}")
    return cycle_seconds


def _time_cycle(batch: Batch, system: System, filters: int) -> float:
    cycle = 0
    started = time.perf_counter()
    while cycle < system.cycles and time.perf_counter() - started < _TIMED_SECONDS:
        # Inner filters advance a window at a time, as they will in the run. Others advance in stretches that double.
        length = system.estimator.window if system.estimator else cycle + 2
        end = min(system.cycles, cycle + length)
        batch.advance(cycle, end)
        cycle = end
    return (time.perf_counter() - started - batch.seconds_of_comparing) / (cycle * filters)
