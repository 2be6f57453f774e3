"""The rules that have been corrected since edition 2, and whether an experiment depends on them."""

from collections.abc import Callable

from nenkf_dask.experiment.plan import Plan

# Each returns a sentence if its rule gives the plan's runs another meaning today than in edition 2, and else nothing.
_RULES: list[Callable[[Plan], str]] = []


def changed_meanings(plan: Plan) -> list[str]:
    """What edition 2 made of this experiment that today's does not. The plan may be of either edition."""
    return [sentence for rule in _RULES if (sentence := rule(plan))]
