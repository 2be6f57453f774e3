"""Set-ups that can be right, and so are not refused, but that are more often a slip. Each gets a warning."""

from collections.abc import Iterator
from itertools import combinations, groupby

import numpy as np

from nenkf_dask.experiment.data.input_table import InputTable
from nenkf_dask.experiment.data.joining import doubts_about_grids
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.experiment.data.pairing import split_column
from nenkf_dask.experiment.document.validation import values_of
from nenkf_dask.experiment.planning.plan import Plan, Variant
from nenkf_dask.experiment.planning.trial_points import time_span
from nenkf_dask.experiment.sweep.ranges import doubts_about_ranges
from nenkf_dask.experiment.sweep.varied_paths import doubts_about_indices
from nenkf_dask.experiment.systems.errors_by_field import ASSUMED_STD, ERROR_STD
from nenkf_dask.filters.localization import Localization, Patches
from nenkf_dask.space.sphere import Sphere


def doubts_about(plan: Plan) -> list[str]:
    doubts = [*dict.fromkeys(plan.inputs.doubts), *doubts_about_ranges(plan.written, plan.axes), *_gaps_in_inputs(plan)]
    if not plan.search:  # A search takes its paths from an estimate.
        doubts += doubts_about_indices(plan.written, plan.axes)
    elif plan.search.get("has_drifted"):
        doubts.append(
            "With estimate.drift, the estimate is only the value at the record's end, and this search holds it fixed "
            "through the whole record. Its distance from the best point therefore does not judge the estimate."
        )
    space = plan.variants[0].system.filter.space
    if isinstance(space, Sphere):
        doubts += doubts_about_grids(plan.inputs.dimensions, space.cell_locations)
    if not (plan.valid.all() or plan.search):
        doubts.append(
            f"{np.count_nonzero(~plan.valid):,} of the points are skipped, because the noise's settings there make no "
            "covariance matrix. To lose fewer, narrow the ranges."
        )
    doubts += _ambiguous_errors(plan)
    if plan.inputs.record:
        doubts += _overlapping_arrays(plan.inputs.record)
        doubts += _counts_of_other_intervals(plan.variants[0], plan.inputs.record)
    if not any(_reaches_a_cell(plan, variant) for variant in plan.variants):
        doubts.append(
            "No cell lies within twice filter.localization of an observation, so nothing is assimilated. That "
            "half-width is in the space's units, which on the sphere are km."
        )
    doubts += _scores_of_members(plan)
    undeclared = sorted({name for code in plan.inputs.code.values() for name in code.files_read})
    if undeclared:
        doubts.append(
            f"Your code reads {', '.join(undeclared)}, which model.files does not list. If such a file changes, a "
            "store's old answer is printed again. List it, and it also travels to the workers."
        )
    foreign = sorted(
        {name for code in plan.inputs.code.values() if not code.installed for name in code.foreign_modules}
    )
    if foreign:
        doubts.append(
            f"Your code imports {', '.join(foreign)} from elsewhere, so a change to that goes unnoticed, and a worker "
            "keeps the version that it first imported. Put it beside your model, and import it without sys.path."
        )
    return doubts


def _ambiguous_errors(plan: Plan) -> Iterator[str]:
    networks = [variant.system.network for variant in plan.variants]
    for path in (ERROR_STD, ASSUMED_STD):
        lists = [std for std in values_of(plan.written, path) if isinstance(std, list)]
        if any(network.fields.is_ambiguous(std) for network in networks for std in lists):
            yield (
                f"There are as many observations as fields, so {path} is read as a value for each observation. "
                "If you meant a value for each field, write them in the order of the observations."
            )


def _scores_of_members(plan: Plan) -> Iterator[str]:
    """A static covariance is no part of the members, so a score of the members' distribution passes over it."""
    names = {name for variant in plan.variants if variant.system.static for name in variant.system.score_names}
    if affected := sorted(names & {"crps", "rank_histogram", "leads"}):
        affected = [name.replace("leads", "the forecasts' scores") for name in affected]
        yield (
            f"The members alone give {' and '.join(affected)}, and they lack the static covariance. So the filter "
            "looks surer there than it is, the more so the larger filter.static_weight. Go by rmse or log_likelihood."
        )


def _gaps_in_inputs(plan: Plan) -> Iterator[str]:
    if plan.inputs.series:
        yield from gaps_in(plan.inputs.series, *time_span(plan, plan.variants[-1]))


def gaps_in(series: InputTable, first: float, last: float) -> Iterator[str]:
    """Warn of rows that seem to be absent between two model times."""
    rows = series.long_gaps(first, last)
    if len(rows):
        intervals = np.diff(series.times)
        longest = rows[intervals[rows].argmax()]
        yield (
            f"The inputs' rows are usually {np.median(intervals):g} apart, but {len(rows):,} of them hold for longer. "
            f"That of the model time {series.times[longest]:.10g} holds for {intervals[longest]:g}. If rows are absent "
            "there, add them with the values that you mean."
        )


def column_ranges(record: Measurements) -> Iterator[tuple[str, range]]:
    """Yield each array whose columns measure consecutive variables, with those. Any other column stands alone."""
    pairs = zip(record.columns, record.variables, strict=True)
    for name, group in groupby(pairs, key=lambda pair: split_column(pair[0])[0]):
        columns, variables = zip(*group, strict=True)
        span = range(variables[0], variables[0] + len(variables))
        if len(span) > 1 and columns == tuple(f"{name}[{i}]" for i in range(len(span))) and variables == tuple(span):
            yield name, span
        else:
            yield from ((column, range(number, number + 1)) for column, number in zip(columns, variables, strict=True))


def _overlapping_arrays(record: Measurements) -> Iterator[str]:
    arrays = [(name, span) for name, span in column_ranges(record) if len(span) > 1]
    for (name, span), (other, other_span) in combinations(arrays, 2):
        if span != other_span and max(span.start, other_span.start) < min(span.stop, other_span.stop):
            yield (
                f"{name} measures the variables {span.start} to {span[-1]}, and {other} {other_span.start} to "
                f"{other_span[-1]}. A number in observations.columns is that of the first variable, not of the field, "
                f"so the field after {name} begins at {span.stop}."
            )


def _counts_of_other_intervals(variant: Variant, record: Measurements) -> Iterator[str]:
    """A variable that is reset covers the time since the row before. Any output of an operator may depend on one."""
    system = variant.system
    reset = list(system.model.reset)
    if not reset:
        return
    columns = np.array(record.columns)
    may_count = np.isin(record.variables, reset) | (not system.network.is_direct)
    is_present = ~np.isnan(record.values)
    after_gaps = (is_present[2:] & ~is_present[1:-1]).sum(axis=0)
    is_sparse = may_count & (2 * after_gaps > is_present[1:].sum(axis=0))
    if is_sparse.any():
        yield (
            f"Most values of {columns[is_sparse][0]} follow a row that has none, and state.reset acts at every row. "
            "So each is compared with what has accumulated since that row, and not since the last value. If they "
            "cover the longer time, remove the rows between them, and give any inputs a file of their own."
        )
    initial = system.initial
    if initial and initial.steps == 0 and not initial.moments(variant.settings.values).mean[reset].any():
        is_early = may_count & is_present[0] & (record.values[0] != 0)
        if is_early.any():
            yield (
                f"The first value of {columns[is_early][0]} is at the time of [initial], when the variables of "
                "state.reset are still 0. If it counts them, set initial.time to the start of the time that it covers."
            )


def _reaches_a_cell(plan: Plan, variant: Variant) -> bool:
    """Return whether any observation acts, at the widest of a variant's half-widths."""
    system = variant.system
    slot = system.filter.localization
    locations = system.network.locations
    if slot is None or locations is None or "locations" not in plan.written["observations"]:
        return True  # An observation of a variable reaches that variable.
    if "filter.localization" in plan.parameters:
        return True
    swept = [axis.values for axis in plan.axes if axis.path == "filter.localization"]
    half_width = max(swept[0]) if swept else variant.settings.values[slot.start]
    patches = Patches.of(system.filter.space, 1, system.model.size, locations)
    return bool(Localization(patches, half_width, np.ones(len(locations), bool)).reached.any())
