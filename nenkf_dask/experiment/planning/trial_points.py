"""Where a plan's functions are tried: a few of its variants, points, times and states."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.planning.plan import Plan, Variant
from nenkf_dask.experiment.systems.initial import InitialState

Item = TypeVar("Item")

_TRIES = 8  # variants of each function, and points of each variant


def some(items: Sequence[Item], most: int = _TRIES) -> list[Item]:
    """Return a few of the items, evenly spread, with the first and the last."""
    indices = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[index] for index in indices]


def some_settings(plan: Plan, variant: Variant) -> Array:
    """Return the settings vectors of a few points, as rows, with the prior's centre for what is estimated."""
    vectors = plan.settings_at(variant, np.array(some(plan.points_of(variant).tolist())))
    if unknowns := variant.system.unknowns:
        unknowns.put_theta(unknowns.prior.mean, vectors)
    return vectors


def varied_settings(plan: Plan, variant: Variant) -> Array:
    """Return :func:`some_settings`, and for an estimate also two draws from the prior."""
    vectors = some_settings(plan, variant)
    unknowns = variant.system.unknowns
    if unknowns is None:
        return vectors
    drawn = vectors[[0, -1]]
    unknowns.put_theta(unknowns.prior.draw(np.random.default_rng(0), 2), drawn)
    return np.concatenate([vectors, drawn])


def start_of(variant: Variant) -> InitialState:
    if variant.system.initial:
        return variant.system.initial.moments(variant.settings.values)
    assert variant.nature is not None
    return variant.nature.start


def time_span(plan: Plan, variant: Variant) -> tuple[float, float]:
    ends = np.array([0, variant.system.cycles - 1])
    if variant.nature:
        _, times = variant.nature.schedule(ends)
    else:
        assert plan.inputs.record is not None
        times = plan.inputs.record.analysis_times[ends]
    return float(times[0]), float(times[1])
