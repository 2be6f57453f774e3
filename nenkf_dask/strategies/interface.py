"""What a strategy is: a way to propose filter runs, learn from their scores, and propose again.

    state = start(problem)
    until there is an answer:
        request = ask(problem, state)
        scores = those of a whole filter run at each θ of the request      These runs are one *generation*.
        state, or the answer = tell(problem, state, scores)                 This is the barrier.

The driver spreads the runs over the workers, and keeps the state in the checkpoints. So the three functions must
remember nothing but the state, and draw only from ``problem.generator``.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.estimators.interface import EstimateMethod
from nenkf_dask.estimators.prior import Prior
from nenkf_dask.methods.declarations import Output

Scores = dict[str, Array]  # each score's value for every run of a generation, and NaN for a run that was lost


@dataclass(frozen=True)
class Problem:
    """What a strategy is given in one repeat. ``options`` holds the keys of ``[estimate]`` that it declares."""

    prior: Prior
    options: dict[str, Any]
    seed: int = 0
    repeat: int = 0
    is_unbiased: bool = False  # whether a run's likelihood is a random estimate whose mean is the exact one

    @property
    def parameters(self) -> int:
        return len(self.prior.mean)

    def generator(self, number: int) -> np.random.Generator:
        """Open one of this repeat's random streams. The same number always gives the same draws."""
        return streams.generator(self.seed, self.repeat, streams.Purpose.STRATEGY, number)

    def theta(self, z: Array) -> Array:
        """Map normal scores z (..., parameters) to θ in its own units, so that N(0, I) becomes the prior."""
        return self.prior.natural(self.prior.from_normal_scores(z))


@dataclass(frozen=True)
class Request:
    theta: Array  # (runs, parameters), in the parameters' own units
    streams: Array | int = 0  # (runs,): runs with the same number have common random numbers
    enlargement: int = 1  # The filters have this many times the experiment's members.


@dataclass(frozen=True)
class Conclusion:
    """What a generation has led to: either the ``state`` from which the next one is asked, or the ``answer``.

    The answer holds the strategy's outputs by name, and at least ``estimate`` (parameters,). ``history`` holds this
    generation's entry in each output whose first dimension is ``generation``. With neither a state nor an answer,
    the strategy gives up because its runs were lost.

    After an answer, one more filter runs for the store's scores: at the estimate, or else at ``scored_at``.
    """

    state: ArrayRecord | None = None
    answer: dict[str, Any] | None = None
    history: dict[str, Any] = field(default_factory=dict)
    scored_at: Array | None = None  # (parameters,): θ in its own units


@dataclass(frozen=True)
class Budget:
    """How much a strategy runs and stores, from which the store is laid out and the cost is predicted."""

    runs_per_generation: int
    generations: int  # the most that it takes
    expected_runs: int = 0  # in all the generations, if that is usually fewer than the most
    draws: int = 0  # the length of the store's dimension ``draw``


@dataclass(frozen=True, kw_only=True)
class Strategy(EstimateMethod):
    """A strategy, which ``estimate.method`` names. ``budget`` may raise InputError for options that do not fit."""

    state_type: type[ArrayRecord]
    start: Callable[[Problem], Any]
    ask: Callable[[Problem, Any], Request]
    tell: Callable[[Problem, Any, Scores], Conclusion]
    budget: Callable[[Problem], Budget]
    outputs: tuple[Output, ...] = ()  # beside those that every estimate has
