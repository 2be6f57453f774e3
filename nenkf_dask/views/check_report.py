"""What ``nenkf check`` says of an experiment."""

import shlex
from collections.abc import Iterator

import numpy as np

from nenkf_dask.errors import DifferenceError, InputError
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.experiment.document.limits import in_bytes
from nenkf_dask.experiment.document.paths import lookup
from nenkf_dask.experiment.planning import sizes
from nenkf_dask.experiment.planning.doubts import column_ranges, doubts_about
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.isolation import CrashError, temporary_process
from nenkf_dask.methods.trial_site import run_trial
from nenkf_dask.scheduling.advice import cost_if_packing_pays
from nenkf_dask.scheduling.cost import Cost, predict_cost
from nenkf_dask.scheduling.packing import Pack
from nenkf_dask.scheduling.progress import duration
from nenkf_dask.simulation.rehearsal import rehearsals_of, rehearse, with_stand_ins
from nenkf_dask.space.sphere import Sphere
from nenkf_dask.strategies.posterior import POSTERIOR, most_runs
from nenkf_dask.views.recommendation import noise_advice, recommendation
from nenkf_dask.views.slow_truth import slow_truth_rows
from nenkf_dask.views.terminal import printable

_PROCESS_BYTES = 200e6  # A Python process needs about this much memory once it has loaded Dask and numba.
_COMPILING_BYTES = 400e6  # at its peak, in a first run with an empty cache
_MOST_COLUMNS = 6
_MOST_PAIRS = 12
_SWITCHED_OFF = "in Python, since compiled = false"


def _code(plan: Plan, difference: str) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for each function, program and file that the user supplied."""
    system = plan.variants[0].system
    code = system.model.function.user_code
    if code:
        yield "Model", f"{code.module}:{code.function} took a trial step; it runs {_how_model_runs(system)}"
    if system.model.program:
        yield "Model", f"{shlex.join(system.model.program.command)} took a trial step"
    filters = dict.fromkeys(variant.system.filter.method for variant in plan.variants)
    for name in filters:
        code = plan.inputs.code.get(name)
        if code:
            yield "Filter", f"{code.module}:{code.function} made a trial analysis; it runs in Python"
    code = plan.inputs.code.get(system.network.operator)
    if code:
        yield "Operator", f"{code.module}:{code.function} observed trial states; it runs {_how_operator_runs(system)}"
    code = plan.inputs.code.get(system.distribution.name)
    if code:
        yield "Distribution", f"{code.module}:{code.function} weighed trial values; it runs in Python"
    if difference:
        yield "Compiled", f"differs from Python, which runs instead. {difference}"
    if plan.inputs.files:
        yield "Files", _shortened(list(plan.inputs.files.contents))


def _how_model_runs(system: System) -> str:
    if not system.compiled:
        return _SWITCHED_OFF
    from nenkf_dask.compiled.models.steps import compiled_step  # Importing this starts numba.

    return compiled_step(system.model, system.members).how


def _how_operator_runs(system: System) -> str:
    if not system.compiled:
        return _SWITCHED_OFF
    from nenkf_dask.compiled.models.operators import compiled_operator
    from nenkf_dask.simulation.fast_paths import has_compiled_cycle

    if not has_compiled_cycle(system):
        return "in Python, as this filter's cycle does"
    return compiled_operator(system.network.function, system.model.size, system.network.sites).how


def _series(plan: Plan) -> Iterator[tuple[str, str]]:
    network = plan.variants[0].system.network
    data = plan.inputs.record
    if data:
        first, last = (f"{t:.10g}" for t in data.times[[0, -1]])
        if data.dates is not None:
            first, last = np.datetime_as_string(data.dates[[0, -1]], unit="auto")
        missing = int(np.isnan(data.values).sum())
        yield "Observations", f"{len(data.times):,} times from {first} to {last}; {missing:,} values missing"
        kind = "variable"
        if network.function or network.interpolation:
            kind = "output" if network.function else "location"
        measured = [
            f"{name} -> {kind}s {span.start} to {span[-1]}" if len(span) > 1 else f"{name} -> {kind} {span.start}"
            for name, span in column_ranges(data)
        ]
        yield "Clock", _clock(plan, data)
        yield "Columns", _shortened(measured)
        yield from _pairing(plan, data)
    series = plan.inputs.series
    if series:
        first, last = (f"{t:.10g}" for t in series.times[[0, -1]])
        yield "Inputs", f"{_shortened(list(dict.fromkeys(series.names)))}, at the model times {first} to {last}"


def _clock(plan: Plan, data: Measurements) -> str:
    """Give the unit of time, and how far apart the observations are in it and in steps."""
    unit = lookup(plan.written, "model.time_unit")
    dt = plan.variants[0].system.model.dt
    text = f"a unit of time is {unit or 'that of the numbers in the file'}, and a step is {dt:g}"
    steps = data.steps(dt)[1:]
    if len(steps) == 0:
        return text
    counts, occurrences = np.unique(steps, return_counts=True)
    usual = counts[occurrences.argmax()]
    text += f"; observations are usually {usual * dt:g} apart, which is {usual:,} step{'s' * bool(usual > 1)}"
    return text + (f", and range from {counts[0]:,} to {counts[-1]:,} steps" if len(counts) > 1 else "")


def _pairing(plan: Plan, data: Measurements) -> Iterator[tuple[str, str]]:
    """Give each of the first few columns its station, what it measures, where that lies, and its error."""
    system = plan.variants[0].system
    network = system.network
    space = system.filter.space
    errors = plan.variants[0].settings.values[system.filter.observation_std.places]
    for row, (column, number) in enumerate(zip(data.columns[:_MOST_PAIRS], data.variables, strict=False)):
        station = plan.inputs.stations.get(column, "")
        parts = [f"{column} ({station})" if station and not column.endswith(f"[{station}]") else column, "->"]
        if network.function or network.interpolation:
            parts.append(f"{'output' if network.function else 'location'} {number}")
        elif system.variable_names:
            parts.append(system.variable_names[number])
        else:
            field, cell = divmod(number, space.cells)
            parts.append(f"cell {cell}" + f" of field {system.field_labels[field]}" * (space.fields > 1))
        if network.locations is not None and ("space" in plan.written or not network.is_direct):
            axes = ["lon ", "lat "] if isinstance(space, Sphere) else [""] * network.locations.shape[1]
            place = ", ".join(f"{axis}{value:g}" for axis, value in zip(axes, network.locations[row], strict=True))
            parts.append(f"at ({place})")
        error = "its own errors" if data.has_own_errors[row] else f"error {errors[row]:g}"
        declared = system.distribution.declared
        if not system.distribution.is_plain_gaussian:
            error = system.distribution.name + (f" with {error}" if declared and declared.has_scale else "")
        yield "Pairing", f"{' '.join(parts)}, {error}"
    if len(data.columns) > _MOST_PAIRS:
        yield "Pairing", f"and {len(data.columns) - _MOST_PAIRS:,} more columns"


def _shortened(items: list[str]) -> str:
    return ", ".join(items if len(items) <= _MOST_COLUMNS else [*items[:_MOST_COLUMNS], "..."])


def timed_outlook(plan: Plan, pack: Pack, workers: int | None, run_command: list[str]) -> str:
    """Time some cycles and describe the experiment. A user's model runs in a separate process, in case it crashes.

    ``run_command`` would run the experiment, and has no ``--pack``.
    """
    if not plan.runs_users_code:
        return _time_and_describe(plan, pack, workers, run_command)
    try:
        with temporary_process():
            return run_trial(_time_and_describe, plan, pack, workers, run_command)
    except CrashError as crash:
        raise InputError(f"The run fails in its first cycles. {crash} Whatever it printed is above.") from None


def _time_and_describe(plan: Plan, pack: Pack, workers: int | None, run_command: list[str]) -> str:
    """Describe the experiment's inputs, size and cost, a line each."""
    difference = ""
    try:
        rehearse(rehearsals_of(plan))
        cost = predict_cost(plan, pack, workers)
    except DifferenceError as error:
        difference = str(error)
        plan = with_stand_ins(plan, "none")
        cost = predict_cost(plan, pack, workers)
    rows = [*_code(plan, difference), *_series(plan), *_size(plan), *_cost(plan, cost)]
    varied = [*(axis.path for axis in plan.axes), *plan.parameters]
    rows += [("Advice", advice) for advice in noise_advice(plan.resolved, varied)]
    rows += _packing_advice(plan, cost, run_command)
    rows += slow_truth_rows(cost)
    rows += [("Warning", doubt) for doubt in doubts_about(plan)]
    return printable("\n".join(f"{label + ':':14}{text}" for label, text in rows))


def _size(plan: Plan) -> Iterator[tuple[str, str]]:
    points = f"{plan.points:,}"
    if plan.axes:
        lengths = {
            axis.dimension: f"{len(axis.values):,} {'sampled' if axis.is_sampled else axis.path}" for axis in plan.axes
        }
        points += f" ({' x '.join(lengths.values())})"
    yield "Points", points
    for axis in plan.axes:
        if axis.is_sampled:
            kind = ", in whole numbers" if isinstance(axis.values[0], int) else ""
            written = lookup(plan.written, f"sample.range.{axis.path}")
            lower, upper = (written["lower"], written["upper"]) if written else (min(axis.values), max(axis.values))
            yield "Sampled", f"{axis.path} from {lower:g} to {upper:g}{kind}"
    if plan.adaptive:
        batches = f"{plan.adaptive.first_points:,} points are spread evenly, and then {plan.adaptive.batch:,} proposed"
        yield "Adaptive", f"{batches} at a time; the best runs on {plan.repeats - plan.repeats_per_point:,} new repeats"
    cycles = plan.repeats_per_point * sum(
        len(plan.points_of(variant)) * variant.system.filter_cycles for variant in plan.variants
    )
    strategy = plan.variants[0].system.strategy
    about = "about " if strategy else ""
    yield ("Runs", f"{plan.runs:,} ({plan.repeats_per_point:,} per point), {about}{cycles:,} filter cycles in all")
    if plan.parameters:
        yield "Estimates", _shortened(list(plan.parameters))
        yield "Method", recommendation(plan)
    if strategy:
        budget = strategy.budget
        runs = f"about {budget.expected_runs:,} filter runs"
        if strategy.method is POSTERIOR:
            runs += f" and at most {most_runs(strategy.problem):,}"
            runs = f"an effective sample size of {budget.draws:,}, from {runs}"
        yield "Sampler", runs


def _cost(plan: Plan, cost: Cost) -> Iterator[tuple[str, str]]:
    about = "about " if cost.pack == "auto" or plan.variants[0].system.strategy else ""
    yield "Tasks", f"{about}{cost.tasks:,} with --pack {cost.pack}"
    run_bytes = max(sizes.run_bytes(variant.system) for variant in plan.variants)
    per_process = f"{in_bytes(_PROCESS_BYTES)} per process, or {in_bytes(_COMPILING_BYTES)} while it compiles"
    yield "Memory", f"{in_bytes(run_bytes)} per run, beside {per_process}"
    yield "Disk", f"{in_bytes(plan.disk_bytes)} before compression"
    time = duration(max(cost.seconds, 1))
    yield "Time", f"about {time} on {cost.workers:,} such cores, after the cluster has started"


def _packing_advice(plan: Plan, cost: Cost, run_command: list[str]) -> Iterator[tuple[str, str]]:
    """Advise the command with packing, where that would be over twice as fast."""
    packed = cost_if_packing_pays(plan, cost)
    if packed:
        command = shlex.join([*run_command, "--pack", "auto"])
        yield "Advice", f"packing gives the same results in about {duration(max(packed.seconds, 1))}: {command}"
