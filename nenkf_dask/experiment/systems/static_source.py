"""``filter.static_states``: where the states come from whose covariance is a filter's static one."""

import math
from dataclasses import dataclass

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.data.number_files import STATIC
from nenkf_dask.experiment.document.catalogue import FILTERS
from nenkf_dask.experiment.document.defaults import has_static_states
from nenkf_dask.experiment.document.faults import fault_in, invalid
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.experiment.systems.binding import checked_options
from nenkf_dask.experiment.systems.initial import FirstEnsemble
from nenkf_dask.filters.static import STATIC_STATES
from nenkf_dask.models.interface import BoundModel


@dataclass(frozen=True)
class GivenStates:
    """The static states are those of a file."""

    states: Array  # (count, size)

    @property
    def count(self) -> int:
        return len(self.states)


@dataclass(frozen=True, eq=False)
class FreeRun:
    """The static states come from the first ensemble, whose members run side by side with no analysis.

    It keeps that ensemble as the experiment has it, so that a system with more members has the same static states.
    """

    count: int
    members: int
    initial: FirstEnsemble | None
    spinup: int = 200  # cycles before the first states are taken
    interval: int = 20  # cycles from then to the next states

    @property
    def cycles(self) -> int:
        return self.spinup + self.interval * (math.ceil(self.count / self.members) - 1)


def build_static_source(
    document: Document, model: BoundModel, initial: FirstEnsemble | None, inputs: Inputs
) -> GivenStates | FreeRun | None:
    """Return the source of a complete document's static states, if its filter has any."""
    table = document["filter"]
    method = table["method"]
    if not has_static_states(method):
        return None
    if "reject" in document["observations"]:
        raise invalid(
            "observations.reject",
            f'goes by the members, and filter.method = "{method}" has a covariance of its own. Remove one of the two.',
        )
    written = table[STATIC_STATES.name]
    if isinstance(written, str):
        return _given_states(written, inputs.numbers[written], model.size)
    checked_options(FILTERS[method], table, "filter")
    if model.program:
        raise invalid(
            STATIC,
            'cannot come from a free run of a program (model.name = "command"). Name a file with a state in each row.',
        )
    if document["cycles"] < 2:
        raise invalid(
            STATIC, "needs a free run from one observation time to the next, but cycles = 1. Name a file of states."
        )
    return FreeRun(written, table["members"], initial)


def _given_states(name: str, numbers: Array, size: int) -> GivenStates:
    if size == 1:  # The states of one variable may lie in a row or in a column.
        numbers = numbers.reshape(-1, 1) if numbers.size in numbers.shape else numbers
    if len(numbers) < 2 or numbers[0].size != size:
        raise fault_in(
            STATIC,
            f"{name} has the shape {list(numbers.shape)}. It should hold two or more states, with a row of {size:,} "
            "variables for each.",
        )
    states = numbers.reshape(-1, size)
    if (states == states[0]).all():
        raise fault_in(STATIC, f"the states of {name} are all the same, so their covariance is 0. Give others.")
    if states.shape == (size, size) and abs(states - states.T).max() <= 1e-6 * abs(states).max():
        raise fault_in(
            STATIC,
            f"{name} is a symmetric matrix, and so seems to be a covariance. Give a sample of states that has this "
            "covariance, with a state in each row.",
        )
    return GivenStates(states)
