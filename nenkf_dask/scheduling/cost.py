"""Predict what a plan will cost, by timing a few cycles. ``docs/background/performance.md`` has the model."""

import math
import time
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np

from nenkf_dask.clusters.options import core_count
from nenkf_dask.errors import InputError
from nenkf_dask.experiment.planning.plan import Plan, Variant
from nenkf_dask.experiment.planning.trial_points import some
from nenkf_dask.experiment.systems.nature import Nature, NatureError
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.failures import reason_of
from nenkf_dask.filters.status import FAILED
from nenkf_dask.scheduling import packing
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
class Cost:
    """The cost of a whole plan, without the start of the cluster."""

    workers: int
    pack: Pack
    tasks: int
    arithmetic: float  # seconds on one core
    seconds: float  # from start to end on all the workers, with scheduling


@dataclass(frozen=True)
class _Timing:
    """What was measured of one variant."""

    cycle_seconds: float  # of one cycle of one filter
    nature_run_seconds: float  # of one whole nature run, or 0 with a user's observations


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
    nature_run_seconds: float  # of one nature run, which the other fields leave out


def predict_cost(plan: Plan, pack: Pack, workers: int | None) -> Cost:
    """Time a plan's filter on this machine, and scale that to the whole plan on ``workers`` cores like it."""
    workers = core_count(workers)
    try:
        costs = [_variant_cost(plan, variant, pack, workers) for variant in some(plan.variants, _TIMED_VARIANTS)]
    except NatureError as error:
        raise InputError(str(error)) from None
    nature_runs = _count_nature_runs(plan)
    nature_run_seconds = fmean(cost.nature_run_seconds for cost in costs)
    seconds_before_filters = _OPENING_SECONDS + nature_run_seconds * math.ceil(nature_runs / workers)
    return Cost(
        workers=workers,
        pack=pack,
        tasks=round(fmean(cost.tasks for cost in costs)),
        arithmetic=fmean(cost.arithmetic for cost in costs) + nature_run_seconds * nature_runs,
        seconds=fmean(cost.seconds for cost in costs) + seconds_before_filters,
    )


def _count_nature_runs(plan: Plan) -> int:
    """Variants with the same truth share their nature runs, and with ``truth.shared`` so do the repeats."""
    runs_by_truth = {}
    for variant in plan.variants:
        if variant.nature:
            runs_by_truth[variant.nature.key(0)] = 1 if variant.nature.shared else plan.repeats
    return sum(runs_by_truth.values())


def _variant_cost(plan: Plan, variant: Variant, pack: Pack, workers: int) -> _VariantCost:
    system = variant.system
    timing = _time_variant(plan, variant, _batch_size(plan, variant, pack))
    run_seconds = timing.cycle_seconds * system.filter_cycles
    arithmetic = run_seconds * (plan.points * plan.repeats)
    if system.estimator:
        layout = _nested_layout(plan, system, pack, workers, timing.cycle_seconds)
    elif system.strategy:
        layout = _strategy_layout(plan, system, pack, workers, timing.cycle_seconds)
    else:
        layout = _grid_layout(plan, variant, pack, workers, run_seconds)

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
    return _VariantCost(layout.tasks, arithmetic, seconds, timing.nature_run_seconds)


def _nested_layout(plan: Plan, system: System, pack: Pack, workers: int, cycle_seconds: float) -> _TaskLayout:
    estimator = system.estimator
    assert estimator is not None
    repeats = packing.repeats_per_task(system, plan.points, plan.repeats, pack, workers)
    units = plan.points * math.ceil(plan.repeats / repeats)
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
    estimates = plan.points * plan.repeats
    runs = budget.runs_per_generation
    runs_per_task = packing.points_per_task(system, 1, pack, cycle_seconds * system.cycles, runs * estimates, workers)
    tasks_at_once = estimates * math.ceil(runs / runs_per_task)
    generations = math.ceil(budget.expected_runs / runs)
    tasks = generations * (tasks_at_once + estimates)  # Each generation ends in one task for the update.
    return _TaskLayout(tasks, busy_workers=min(workers, tasks_at_once), has_barrier=False)


def _grid_layout(plan: Plan, variant: Variant, pack: Pack, workers: int, run_seconds: float) -> _TaskLayout:
    system = variant.system
    repeats = packing.repeats_per_task(system, plan.points, plan.repeats, pack, workers)
    points = packing.points_per_task(system, repeats, pack, run_seconds, plan.points * plan.repeats, workers)
    # A task holds points of one variant only.
    variant_points = len(plan.points_of(variant))
    variants = plan.points // variant_points
    tasks = variants * math.ceil(plan.repeats / repeats) * math.ceil(variant_points / points)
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


def _time_variant(plan: Plan, variant: Variant, filters: int) -> _Timing:
    """Time a batch of ``filters`` filters, on a short nature run or on the user's observations."""
    system = variant.system
    nature = variant.nature
    if nature:
        system = replace(system, cycles=min(system.cycles, _TRIAL_CYCLES), spinup=0, initial_spread=0.01)
        short = replace(nature, cycles=system.cycles, spinup_steps=min(nature.spinup_steps, _TRIAL_SPINUP_STEPS))
        run_nature(replace(short, cycles=1, spinup_steps=0), 0)  # This loads the kernel, which is not to be timed.
        started = time.perf_counter()
        run = NatureRun(short, 0)
        data = RepeatData.twin(system, short, run.advance(short.cycles), 0)
        step_seconds = (time.perf_counter() - started - run.seconds_of_comparing) / _model_steps(short)
        nature_run_seconds = step_seconds * _model_steps(nature)
    else:
        assert plan.inputs.measurements is not None
        data = RepeatData.measured(system, plan.inputs.measurements)
        nature_run_seconds = 0.0

    points = plan.points_of(variant)
    middle_point = points[len(points) // 2]
    settings = plan.settings_at(variant, np.full(filters, middle_point))
    if system.unknowns:
        system.unknowns.put_theta(system.unknowns.prior.mean, settings)
    if system.strategy:
        system = system.without_outputs()
    # The kernels are loaded or compiled by a first batch, which is not timed.
    Batch(system, {0: data}, settings[:1]).advance(0, min(2, system.cycles))
    batch = Batch(system, {0: data}, settings)
    cycle_seconds = _time_cycle(batch, system, filters)
    if plan.points == 1 and not system.unknowns and (batch.states.status == FAILED).all():
        raise InputError(f"The run fails in its first cycles. {reason_of(batch.states.reason.flat[0])}")
    return _Timing(cycle_seconds, nature_run_seconds)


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


def _model_steps(nature: Nature) -> int:
    return nature.spinup_steps + nature.cycles * nature.steps
