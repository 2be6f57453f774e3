"""The ``[estimate.prior]`` table: the parameters to estimate, their prior, and their places in a settings vector."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.estimators.prior import Prior
from nenkf_dask.experiment.document.faults import invalid
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.experiment.systems.priors import EstimatedParameter, joint_prior
from nenkf_dask.experiment.systems.settings import Settings, Slot


@dataclass(frozen=True)
class Unknowns:
    """These parameters are estimated. The subclass of each kind of estimate says how."""

    parameters: tuple[str, ...]
    prior: Prior
    places: Array  # of the estimated numbers in a settings vector
    parameter_at: Array  # the parameter that fills each of those places

    def put_theta(self, theta: Array, settings: Array) -> None:
        """Write θ (..., parameters), in the prior's coordinates, into settings vectors (..., numbers)."""
        self.put_natural(self.prior.natural(theta), settings)

    def put_natural(self, theta: Array, settings: Array) -> None:
        """Do the same for a θ that is in the parameters' own units."""
        settings[..., self.places] = theta.take(self.parameter_at, axis=-1)


def build_unknowns(
    priors: Document, settings: Settings, maps: Collection[str] = (), keeps_mass: bool = False
) -> Unknowns:
    """Read the entries of ``[estimate.prior]``. The settings among ``maps`` get a parameter for each place."""
    parameters: list[EstimatedParameter] = []
    for path, entry in priors.items():
        slot = settings.slot_of(path, "estimate.prior")
        has_prior_by_place = any(isinstance(value, list) and len(value) == slot.count for value in entry.values())
        if path in maps or (slot.elements < slot.count and slot.is_list and has_prior_by_place):
            slot = replace(slot, shape=(slot.count,), estimated_apart=True)  # A map overrides a list for each field.
            settings.slots[path] = slot
        parameters += _parameters_of(path, entry, slot)
    slots = [parameter.slot for parameter in parameters]
    return Unknowns(
        parameters=tuple(parameter.name for parameter in parameters),
        prior=joint_prior(parameters, keeps_mass),
        places=np.concatenate([slot.start + np.arange(slot.count) for slot in slots]),
        parameter_at=np.repeat(np.arange(len(slots)), [slot.count for slot in slots]),
    )


def _parameters_of(path: str, entry: Document, slot: Slot) -> list[EstimatedParameter]:
    """A prior on a list has a parameter for each element, and its fields may be lists too."""
    lists = {key: value for key, value in entry.items() if isinstance(value, list)}
    for key, value in lists.items():
        if not slot.is_list or len(value) != slot.elements:
            expected = f"one number or {slot.elements} of them" if slot.is_list else "one number"
            raise invalid(f"estimate.prior.{path}.{key}", f"should be {expected}, not a list of {len(value)}.")
    if not (slot.estimated_apart or lists):
        return [EstimatedParameter(path, slot, entry)]
    parameters = []
    for i in range(slot.elements):
        own_entry = entry | {key: value[i] for key, value in lists.items()}
        parameters.append(EstimatedParameter(f"{path}[{i}]", slot.element(i), own_entry))
    return parameters
