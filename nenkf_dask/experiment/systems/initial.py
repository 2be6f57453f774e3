"""The ``[initial]`` table: the first ensemble, or the start of a nature run's spin-up."""

from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.data.inputs import Inputs
from nenkf_dask.experiment.data.number_files import state_from
from nenkf_dask.experiment.document.faults import fault_in, invalid, missing, require_within
from nenkf_dask.experiment.document.paths import Document, split_index
from nenkf_dask.experiment.document.validation import refuse_keys
from nenkf_dask.experiment.systems.settings import Settings, Slot, per_item
from nenkf_dask.methods.declarations import FINITE, NOT_NEGATIVE


@dataclass(frozen=True)
class InitialState:
    """The variables are independent and normal. Both arrays have the shape (size,)."""

    mean: Array
    std: Array


@dataclass(frozen=True)
class FirstEnsemble:
    """The first members are ``mean + std * draws``, with both in a settings vector, or those of a file."""

    mean: Slot | None
    std: Slot | None
    given: Array | None  # (members, size)
    steps: int  # of the model, from the ensemble's time to the first observation

    def members(self, draws: Array, settings: Array) -> Array:
        """Turn ``draws`` (members, variables) and ``settings`` (filters, numbers) into the filters' ensembles."""
        ensembles = np.zeros((len(settings), *draws.shape))  # Variables beyond the model's size start at 0.
        if self.mean and self.std:
            size = self.mean.count
            mean = settings[:, None, self.mean.places]
            ensembles[..., :size] = mean + settings[:, None, self.std.places] * draws[:, :size]
        elif self.given is not None:
            ensembles[..., : self.given.shape[1]] = self.given
        return ensembles

    def moments(self, settings: Array) -> InitialState:
        if self.mean and self.std:
            return InitialState(settings[self.mean.places], settings[self.std.places])
        assert self.given is not None
        return InitialState(self.given.mean(axis=0), self.given.std(axis=0))


def is_estimated(document: Document) -> bool:
    priors = document.get("estimate", {}).get("prior", {})
    return any(split_index(path)[0] in ("initial.mean", "initial.std") for path in priors)


def initial_state(document: Document, inputs: Inputs) -> InitialState | None:
    """Return what a document's ``[initial]`` table says, if it has one. Its file has to hold a single state."""
    if "initial" not in document:
        return None
    table = document["initial"]
    size = document["model"]["size"]
    if "file" in table:
        if "mean" in table:
            raise invalid("initial.mean", "has no effect beside initial.file, and cannot be estimated. Keep one.")
        mean = state_from(inputs.numbers[table["file"]], "initial.file", table["file"], size)
    elif "mean" in table:
        mean = per_item("initial.mean", table["mean"], size, "variable")
    else:
        raise missing("initial.mean", "Add it to the experiment, or give initial.file.")
    if "std" not in table:
        raise missing("initial.std")
    require_within(NOT_NEGATIVE, "initial.std", np.ravel(table["std"]))
    return InitialState(mean, per_item("initial.std", table["std"], size, "variable"))


def build_first_ensemble(document: Document, settings: Settings, inputs: Inputs) -> FirstEnsemble:
    if "initial" not in document:
        raise missing("[initial]", "With observations.file, the first ensemble comes from its mean and std.")
    table = document["initial"]
    size = document["model"]["size"]
    steps = _steps_to_first_observation(document, inputs)
    if "file" in table and inputs.numbers[table["file"]].size != size:
        return FirstEnsemble(None, None, _given_ensemble(document, inputs), steps)
    state = initial_state(document, inputs)
    assert state is not None
    return FirstEnsemble(
        mean=settings.add("initial.mean", state.mean, FINITE, size, estimated_apart=size > 1),
        std=settings.add("initial.std", state.std, NOT_NEGATIVE, size, estimated_apart=isinstance(table["std"], list)),
        given=None,
        steps=steps,
    )


def _given_ensemble(document: Document, inputs: Inputs) -> Array:
    table = document["initial"]
    size = document["model"]["size"]
    members = document["filter"]["members"]
    name = table["file"]
    numbers = inputs.numbers[name]
    if numbers[0].size != size:
        raise fault_in(
            "initial.file",
            f"{name} has the shape {list(numbers.shape)}. It should hold one state of {size:,} variables, or an "
            "ensemble with such a row for each member.",
        )
    if len(numbers) < members:
        raise fault_in(
            "initial.file", f"{name} has {len(numbers):,} members, fewer than filter.members = {members:,}. Lower that."
        )
    refuse_keys(table, "initial", ("mean", "std"), "beside a file that holds a whole ensemble")
    return numbers[:members].reshape(members, size)


def _steps_to_first_observation(document: Document, inputs: Inputs) -> int:
    if "time" not in document["initial"] or inputs.measurements is None:
        return 0
    time = document["initial"]["time"]
    first = inputs.measurements.times[0]
    steps = (first - time) / document["model"]["dt"]
    if steps < -1e-3 or abs(steps - round(steps)) > 1e-3:
        raise invalid(
            "initial.time",
            f"= {time:g} should lie a whole number of model steps before the first observation, which is "
            f"at the model time {first:g}.",
        )
    return round(steps)
