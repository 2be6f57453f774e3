"""The rules that have been corrected since edition 2, and whether an experiment depends on them."""

from collections.abc import Callable

from nenkf_dask.experiment.grid import read_grid
from nenkf_dask.experiment.paths import lookup
from nenkf_dask.experiment.plan import Plan
from nenkf_dask.experiment.ranges import Span
from nenkf_dask.experiment.varied_paths import indices_of_edition_2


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
    """Edition 2 counted an index among the variables in a list for each field, and row by row in a matrix."""
    return indices_of_edition_2(plan.written, plan.axes)


# Each returns a sentence if its rule gives the plan's runs another meaning today than in edition 2, and else nothing.
_RULES: list[Callable[[Plan], str]] = [_rounded_ranges, _indices_as_expanded]


def changed_meanings(plan: Plan) -> list[str]:
    """What edition 2 made of this experiment that today's does not. The plan may be of either edition."""
    return [sentence for rule in _RULES if (sentence := rule(plan))]
