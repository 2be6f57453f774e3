"""Which of a sample's settings matter.

The points are ranked by their scores, so that a few filters that lost the truth do not outweigh all the rest. The ranks
are fitted in all the settings together by a sparse polynomial chaos expansion, whose terms come from forward selection.
A setting's *share* is the part of the ranks' variance that its own terms explain: a first-order sensitivity index.

A short design can tie one setting to another, or to a product of others. So the selection is made again without a
setting's own terms, and the setting has a share only if that fit is decisively worse.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.sweep.axis import POINT
from nenkf_dask.store.status import Status
from nenkf_dask.views.ranking import Best, has_bad_run, values_along

FEWEST_POINTS = 24
_MOST_POINTS = 2048  # that are fitted
_MOST_CANDIDATES = 2000
_MOST_TERMS = 50  # of one fit

# The kinds of term, simplest first. Each lists its factors, which are in different settings: a polynomial's degree, or
# a step at the median. Steps are there because a Sobol sequence ties the halves of the ranges to each other.
_STEP = 0
_DEGREE = 8
_KINDS = [
    *((factor,) for factor in (1, 2, 3, 4, _STEP, 5, 6, 7, 8)),
    *((1, 1), (_STEP, _STEP), (1, 2), (2, 1), (2, 2)),
    *((1, 1, 1), (_STEP, _STEP, _STEP), (1, 1, 1, 1)),
]

_CHANCE = 0.3  # By chance, the best of m terms gains log(m / p) in log-likelihood with a probability under p.
_DECISIVE = 8.0  # A fit with this much more profit is about 3,000 times as probable.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class _Candidates:
    values: Array  # (terms, points), each with a mean of 0 and a length of at most 1
    owners: Array  # (terms,): the setting's number, or -1 for a product of several
    prices: Array  # (terms,): the log-likelihood that each has to gain, which grows with the number of simpler terms


def _ranks(values: Array) -> Array:
    """Return the ranks of values (points,), centred and divided by their number. Equal values share their rank."""
    ranks = pd.Series(values).rank().to_numpy()
    return (ranks - ranks.mean()) / len(ranks)


def _factors(values: Array) -> Array:
    """Return a step, and then orthogonal polynomials of degree 1 and up, in a setting's ranks, as (factors, points)."""
    ranks = _ranks(values)
    degree = min(_DEGREE, len(np.unique(ranks)) - 1)
    factors = np.full((_DEGREE + 1, len(values)), np.nan)  # Few distinct values leave the higher degrees NaN.
    factors[: degree + 1] = np.linalg.qr(np.polynomial.legendre.legvander(2 * ranks, degree)).Q.T
    factors[_STEP] = np.sign(ranks) - np.sign(ranks).mean()
    return factors


def _candidates(columns: Sequence[Array]) -> _Candidates:
    """Make all the terms of each kind that there is room for."""
    factors = np.array([_factors(values) for values in columns])  # (settings, factors, points)
    terms = []
    owners: list[int] = []
    competitors: list[int] = []
    for kind in _KINDS:
        if len(kind) > 1 and len(owners) + math.comb(len(columns), len(kind)) > _MOST_CANDIDATES:
            continue
        settings = np.array(list(itertools.combinations(range(len(columns)), len(kind))), int).reshape(-1, len(kind))
        settings = settings[~np.isnan(factors[settings, kind, 0]).any(axis=1)]
        terms.append(factors[settings, kind].prod(axis=1))
        owners += settings[:, 0].tolist() if len(kind) == 1 else [-1] * len(settings)
        competitors += [len(owners)] * len(settings)
    values = np.concatenate(terms)
    values /= np.maximum(np.linalg.norm(values, axis=1, keepdims=True), _ROUNDING)
    values -= values.mean(axis=1, keepdims=True)
    return _Candidates(values, np.array(owners), np.log(np.array(competitors) / _CHANCE))


def _select(ranks: Array, terms: Array, prices: Array) -> tuple[list[int], float]:
    """Choose among ``terms`` (terms, points). Return their numbers and profit: the log-likelihood less its price.

    ``ranks`` has a mean of 0 and a length of 1. The selection goes on past terms that do not pay, since each of
    several equal effects looks like chance until the others are fitted. It then returns to the highest profit.
    """
    basis = np.zeros((0, len(ranks)))  # It is orthonormal, and spans the chosen terms.
    products = terms @ ranks  # of each term's part outside the basis, with the ranks
    squares = np.square(terms).sum(axis=1)  # of that part
    left = 1.0
    chosen: list[int] = []
    profits = [0.0]
    for step in range(min(len(ranks) // 4, _MOST_TERMS)):
        remaining = np.maximum(left - products**2 / np.maximum(squares, _ROUNDING), _ROUNDING)
        freedom = len(ranks) - 2 - step
        profit = np.where(squares > _ROUNDING, freedom / 2 * np.log(left / remaining) - prices, -np.inf)
        term = int(profit.argmax())
        if profit[term] == -np.inf:
            break
        direction = (terms[term] - basis.T @ (basis @ terms[term])) / np.sqrt(squares[term])
        basis = np.vstack([basis, direction])
        overlaps = terms @ direction
        products -= overlaps * (direction @ ranks)
        squares -= overlaps**2
        left = remaining[term]
        chosen.append(term)
        profits.append(profits[-1] + profit[term])
    return chosen[: np.argmax(profits)], max(profits)


def _unexplained(ranks: Array, terms: Array) -> float:
    """Return one less the adjusted R² of a least-squares fit of the ranks by these terms (terms, points)."""
    residuals = ranks - np.linalg.lstsq(terms.T, ranks)[0] @ terms
    return float(residuals @ residuals) * (len(ranks) - 1) / (len(ranks) - 1 - len(terms))


def shares_of_variance(columns: Sequence[Array], losses: Array) -> Array:
    """Find each setting's share, from 0 to 1, from its values (points,) and the losses. An infinite loss ranks last."""
    found = np.zeros(len(columns))
    ranks = _ranks(losses)
    if not ranks.any():
        return found
    ranks /= np.linalg.norm(ranks)
    candidates = _candidates(columns)
    terms = candidates.values
    chosen, profit = _select(ranks, terms, candidates.prices)
    for setting in set(candidates.owners[chosen].tolist()) - {-1}:
        is_own = candidates.owners == setting
        _, profit_without = _select(ranks, terms, np.where(is_own, np.inf, candidates.prices))
        if profit - profit_without > _DECISIVE:
            own = [term for term in chosen if is_own[term]]
            others = [term for term in chosen if not is_own[term]]
            alone = 1 - _unexplained(ranks, terms[own])
            beside_others = _unexplained(ranks, terms[others]) - _unexplained(ranks, terms[chosen])
            found[setting] = max(0.0, min(alone, beside_others))
    return found / max(1.0, found.sum())


def shares(dataset: xr.Dataset, best: Best | None) -> dict[str, float]:
    """Return each sampled path's share, largest first, at the grid's best point, if enough points have ended."""
    if best is None:
        return {}
    line = tuple(slice(None) if name == POINT else i for name, i in best.index.items())
    status = dataset["status"].values[line]
    points = np.flatnonzero((status == Status.DONE).any(axis=-1) | has_bad_run(status))
    if len(points) < FEWEST_POINTS:
        return {}
    if len(points) > _MOST_POINTS:  # Every nth point of a Sobol sequence, or of a grid, would miss part of a range.
        points = np.random.default_rng(0).choice(points, _MOST_POINTS, replace=False)
    columns = values_along(dataset, POINT)
    found = shares_of_variance([values[points] for values in columns.values()], best.losses[line][points])
    return dict(sorted(zip(columns, found.tolist(), strict=True), key=lambda item: -item[1]))
