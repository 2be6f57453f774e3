"""The ``[estimate]`` table of a strategy. Its three functions are called through here, which checks what they give."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.errors import InputError
from nenkf_dask.estimators.interface import ESTIMATE_OUTPUTS
from nenkf_dask.experiment.document.catalogue import STRATEGIES, file_of
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.experiment.systems.binding import checked_options
from nenkf_dask.experiment.systems.settings import Settings
from nenkf_dask.experiment.systems.unknowns import Unknowns, build_unknowns
from nenkf_dask.methods.declarations import Output
from nenkf_dask.methods.introspection import describe
from nenkf_dask.strategies.interface import Budget, Conclusion, Problem, Request, Scores, Strategy


class StrategyError(Exception):
    """A strategy has raised an exception, or has returned something that it should not."""


@dataclass(frozen=True)
class BoundStrategy(Unknowns):
    """A strategy as one experiment has set it up."""

    method_name: str
    problem: Problem  # of the first repeat
    budget: Budget

    @property
    def method(self) -> Strategy:
        return STRATEGIES[self.method_name]

    @property
    def outputs(self) -> tuple[Output, ...]:
        return (*ESTIMATE_OUTPUTS, *self.method.outputs)

    @property
    def lengths(self) -> dict[str, int]:
        """An output may have these dimensions."""
        return {"parameter": len(self.parameters), "draw": self.budget.draws, "generation": self.budget.generations}

    def start(self, repeat: int) -> ArrayRecord:
        with self._calling("start", repeat) as problem:
            return self._checked_state(self.method.start(problem))

    def ask(self, repeat: int, state: ArrayRecord) -> Request:
        """Return the next generation's runs, with a stream for each."""
        with self._calling("ask", repeat) as problem:
            request = self.method.ask(problem, state)
            theta = np.array(request.theta, float)
            if theta.ndim != 2 or theta.shape[1] != problem.parameters or len(theta) == 0:
                raise ValueError(f"theta has the shape {theta.shape}. It should be (runs, {problem.parameters})")
            if type(request.enlargement) is not int or request.enlargement < 1:
                raise ValueError(f"enlargement should be a whole number from 1 up, not {request.enlargement!r}")
            return Request(theta, np.broadcast_to(request.streams, len(theta)), request.enlargement)

    def tell(self, repeat: int, state: ArrayRecord, scores: Scores, generation: int) -> Conclusion:
        """End a generation, counted from 0. Each of the strategy's values comes back as an array."""
        with self._calling("tell", repeat) as problem:
            conclusion = self.method.tell(problem, state.copy(), {name: row.copy() for name, row in scores.items()})
            history = self._checked_values(conclusion.history, ("generation",))
            if conclusion.answer is not None:
                if "estimate" not in conclusion.answer:
                    raise ValueError('the answer has no "estimate"')
                answer = self._checked_values(conclusion.answer, ())
                scored_at = np.array(
                    answer["estimate"] if conclusion.scored_at is None else conclusion.scored_at, float
                )
                if scored_at.shape != (problem.parameters,):
                    raise ValueError(f"scored_at has the shape {scored_at.shape}. It should be ({problem.parameters},)")
                return Conclusion(None, answer, history, scored_at)
            if conclusion.state is None:
                return Conclusion()
            if generation + 1 >= self.budget.generations:
                raise ValueError(f"there is no answer after the {self.budget.generations} generations of its budget")
            return Conclusion(self._checked_state(conclusion.state), None, history)

    @contextmanager
    def _calling(self, function: str, repeat: int) -> Iterator[Problem]:
        try:
            yield replace(self.problem, repeat=repeat)
        except Exception as error:
            cause = describe(error, str(file_of(self.method)))
            raise StrategyError(f"{function} of the strategy {self.method_name!r} failed. {cause}") from None

    def _checked_state(self, state: Any) -> ArrayRecord:
        """The state has to come back from a checkpoint as it went in, so every field is made an array."""
        state_type = self.method.state_type
        if type(state) is not state_type:
            raise TypeError(f"the state should be a {state_type.__name__}, not {type(state).__name__}")
        arrays = {name: np.array(value) for name, value in state.arrays().items()}
        for name, array in arrays.items():
            if array.dtype == object:
                raise TypeError(f"the state's field {name} should be a number or an array of numbers")
        return state.from_arrays(arrays)

    def _checked_values(self, values: dict[str, Any], leading: tuple[str, ...]) -> dict[str, Array]:
        """Refuse a value that is no output, or whose shape is not that of its dimensions after ``leading``."""
        outputs = {output.name: output for output in self.outputs}
        arrays: dict[str, Array] = {}
        for name, value in values.items():
            if name not in outputs or outputs[name].dimensions[: len(leading)] != leading:
                raise ValueError(f"{name!r} is not among its outputs{' along generation' * len(leading)}")
            arrays[name] = np.array(value, outputs[name].dtype)
            shape = tuple(self.lengths[dimension] for dimension in outputs[name].dimensions[len(leading) :])
            if arrays[name].shape != shape:
                raise ValueError(f"{name} has the shape {arrays[name].shape}. It should be {shape}")
        return arrays


def build_strategy(table: Document, settings: Settings, seed: int, edition: int, is_unbiased: bool) -> BoundStrategy:
    """Set up the strategy of a complete ``[estimate]`` table, for a likelihood that may be a particle filter's."""
    strategy = STRATEGIES[table["method"]]
    if not table["shared_noise"]:
        raise InputError(
            f'estimate.shared_noise = false has no effect with estimate.method = "{strategy.name}", which chooses its '
            "runs' random numbers itself. Remove it.",
            key="estimate.shared_noise",
        )
    unknowns = build_unknowns(table["prior"], settings, keeps_mass=edition >= 3)
    problem = Problem(unknowns.prior, checked_options(strategy, table, "estimate"), seed, is_unbiased=is_unbiased)
    budget = strategy.budget(problem)
    budget = replace(budget, expected_runs=budget.expected_runs or budget.runs_per_generation * budget.generations)
    return BoundStrategy(**vars(unknowns), method_name=strategy.name, problem=problem, budget=budget)
