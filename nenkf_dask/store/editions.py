"""The rules that have been corrected since edition 2, and whether an experiment depends on them."""

from collections.abc import Callable

from nenkf_dask.errors import DifferenceError, InputError
from nenkf_dask.experiment.document.paths import leaves, lookup
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.planning.trial_points import some
from nenkf_dask.experiment.sweep.grid import read_grid
from nenkf_dask.experiment.sweep.ranges import Span
from nenkf_dask.experiment.sweep.varied_paths import indices_of_edition_2, is_parameter
from nenkf_dask.experiment.systems.binding import has_number_beyond_floats
from nenkf_dask.isolation import CrashError, temporary_process
from nenkf_dask.methods.trial_site import run_trial
from nenkf_dask.models.clock import clock_of
from nenkf_dask.simulation.rehearsal import rehearsals_of, rehearse
from nenkf_dask.store.drifting_times import drift_that_matters


def _rounded_ranges(plan: Plan) -> str:
    """Edition 2 rounded the range of a user's parameter if that was written as a whole number."""
    written = plan.written
    paths = [old.path for old, new in zip(read_grid(written, 2), read_grid(written, 3), strict=True) if old != new]
    for path in lookup(written, "sample.range") or {}:
        if Span.checked(written, "sample.range", path, 2) != Span.checked(written, "sample.range", path, 3):
            paths.append(path)
    if not paths:
        return ""
    return f"The range of {', '.join(paths)} was rounded to whole numbers, and today keeps its fractions."


def _indices_as_expanded(plan: Plan) -> str:
    """Edition 2 counted an index among the variables in a list for each field."""
    return indices_of_edition_2(plan.written, plan.axes)


def _matrices_of_a_program(plan: Plan) -> str:
    series = plan.inputs.series.names if plan.inputs.series else []
    for argument in (argument for model in plan.models if model.program for argument in model.function.arguments):
        if len(argument.shape) + (argument.name in series) > 1:  # An input has one more dimension, for the steps.
            return f"step.nml had {argument.name} as one list with its last index fastest, which Fortran transposes."
    return ""


def _packages(plan: Plan) -> str:
    names = [name for name, code in plan.inputs.code.items() if code.uses_packages]
    return f"Changes to the packages or classes that {names[0]} uses went unnoticed." if names else ""


def _rounded_whole_numbers(plan: Plan) -> str:
    written = [(path, value) for path, value in leaves(plan.written) if is_parameter(path.removeprefix("truth."))]
    swept = [(axis.path, axis.values) for axis in plan.axes if is_parameter(axis.path.removeprefix("truth."))]
    paths = [path for path, value in (*written, *swept) if has_number_beyond_floats(value)]
    return f"{paths[0]} was rounded to the nearest float, and today arrives as it is written." if paths else ""


def _skipped_inputs(plan: Plan) -> str:
    for model in plan.models:
        if plan.inputs.series and model.inputs:
            try:
                plan.inputs.series.require_on_steps(
                    clock_of(model.clock.origin / model.clock.ticks, model.dt), model.dt
                )
            except InputError:
                return f"Steps of {model.dt:g} passed over rows of the inputs, which is refused today."
    return ""


def _drifting_times(plan: Plan) -> str:
    """Edition 2 counted back from each observation, so its t could miss a round time by a rounding error."""
    for variant in some(plan.variants):
        if times := drift_that_matters(plan, variant):
            return f"The time was {times[0]!r} where it is {times[1]!r} today, and your code tells the two apart."
    return ""


def _unchecked_compiled_code(plan: Plan) -> str:
    """Edition 2 never compared compiled code with Python at the experiment's own numbers."""
    try:
        if rehearsals := rehearsals_of(plan):
            run_trial(rehearse, rehearsals)
    except DifferenceError as difference:
        return f"Compiled code ran, although it differs from your Python. {difference}"
    except CrashError:
        pass
    return ""


# Each returns a sentence if its rule gives the plan's runs another meaning today than in edition 2, and else nothing.
_RULES: list[Callable[[Plan], str]] = [
    _rounded_ranges,
    _indices_as_expanded,
    _matrices_of_a_program,
    _packages,
    _rounded_whole_numbers,
    _skipped_inputs,
    _drifting_times,
    _unchecked_compiled_code,
]


def changed_meanings(plan: Plan) -> list[str]:
    """Return what edition 2 made of this experiment that today's does not. The plan may be of either edition."""
    with temporary_process():
        return [sentence for rule in _RULES if (sentence := rule(plan))]
