"""The ``[estimate.prior]`` table: the parameters to estimate, their prior, and their places in a settings vector."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.estimators.prior import Prior
from nenkf_dask.experiment.document.faults import fault_in, invalid, require_within
from nenkf_dask.experiment.document.paths import Document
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


@dataclass(frozen=True)
class _Parameter:
    name: str
    slot: Slot
    prior: Document  # its entry of [estimate.prior], with no lists


def build_unknowns(priors: Document, settings: Settings, maps: Collection[str] = ()) -> Unknowns:
    """Read the entries of ``[estimate.prior]``. The settings among ``maps`` get a parameter for each place."""
    parameters: list[_Parameter] = []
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
        prior=_prior_of(parameters),
        places=np.concatenate([slot.start + np.arange(slot.count) for slot in slots]),
        parameter_at=np.repeat(np.arange(len(slots)), [slot.count for slot in slots]),
    )


def _parameters_of(path: str, entry: Document, slot: Slot) -> list[_Parameter]:
    """A prior on a list has a parameter for each element, and its fields may be lists too."""
    lists = {key: value for key, value in entry.items() if isinstance(value, list)}
    for key, value in lists.items():
        if not slot.is_list or len(value) != slot.elements:
            expected = f"one number or {slot.elements} of them" if slot.is_list else "one number"
            raise invalid(f"estimate.prior.{path}.{key}", f"should be {expected}, not a list of {len(value)}.")
    if not (slot.estimated_apart or lists):
        return [_Parameter(path, slot, entry)]
    parameters = []
    for i in range(slot.elements):
        own_entry = entry | {key: value[i] for key, value in lists.items()}
        parameters.append(_Parameter(f"{path}[{i}]", slot.element(i), own_entry))
    return parameters


def _prior_of(parameters: list[_Parameter]) -> Prior:
    lower, upper = np.array([_bounds(parameter) for parameter in parameters]).T
    return Prior.from_moments(
        mean=np.array([parameter.prior["mean"] for parameter in parameters], float),
        std=np.array([parameter.prior["std"] for parameter in parameters], float),
        lower=lower,
        upper=upper,
        logarithmic=np.array([parameter.prior["distribution"] == "lognormal" for parameter in parameters]),
    )


def _bounds(parameter: _Parameter) -> tuple[float, float]:
    """Return the prior's own bounds, within the setting's valid range and a little inside its open ends."""
    prior = parameter.prior
    mean = prior["mean"]
    valid = parameter.slot.valid
    path = f"estimate.prior.{parameter.name}"
    if prior["std"] <= 0:
        raise invalid(f"{path}.std", f"should be greater than 0, not {prior['std']:g}.")
    require_within(valid, f"{path}.mean", [mean])
    margin = 1e-3 * min(mean - valid.lower, valid.upper - mean, 1e300)
    lower = max(prior.get("lower", -math.inf), valid.lower + (0 if valid.closed_below else margin))
    upper = min(prior.get("upper", math.inf), valid.upper - (0 if valid.closed_above else margin))
    if not lower <= mean <= upper or lower == upper:
        raise fault_in(path, f"the mean {mean:g} should lie between lower and upper ({lower:g} and {upper:g}).")
    if prior["distribution"] == "lognormal" and mean <= 0:
        raise fault_in(path, "a log-normal prior needs a mean above 0. It is the mean of the setting itself.")
    return lower, upper
