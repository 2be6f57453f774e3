"""Check the numbers of each parameter's prior against its distribution and its setting, and build the joint prior."""

import math
from dataclasses import dataclass

import numpy as np

from nenkf_dask.estimators.distributions import FAMILIES, Marginals
from nenkf_dask.estimators.prior import Prior
from nenkf_dask.experiment.document.faults import fault_in, invalid, require_within
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.experiment.systems.settings import Slot

_FAR_TAIL = 3.1  # standard deviations, beyond which 0.1% of a normal distribution lies
_LEAST_MASS = 1e-9  # that a truncation has to leave


@dataclass(frozen=True)
class EstimatedParameter:
    name: str
    slot: Slot
    prior: Document  # its entry of [estimate.prior], with no lists

    @property
    def key(self) -> str:
        return f"estimate.prior.{self.name}"

    @property
    def distribution(self) -> str:
        return str(self.prior["distribution"])


def joint_prior(parameters: list[EstimatedParameter], keeps_mass: bool = False) -> Prior:
    """With ``keeps_mass``, the margin at a setting's open end takes no more than 0.1% of a log-normal prior."""
    lower, upper = np.array([_bounds(parameter, keeps_mass) for parameter in parameters]).T
    distributions = np.array([parameter.distribution for parameter in parameters])
    marginals = []
    for name, family in FAMILIES.items():
        columns = np.flatnonzero(distributions == name)
        if columns.size:
            values = [[parameters[i].prior[key] for i in columns] for key in family.keys]
            marginals.append(Marginals(name, columns, np.array(values, float)))
    prior = Prior.from_moments(
        mean=np.array([parameter.prior.get("mean", math.nan) for parameter in parameters], float),
        std=np.array([parameter.prior.get("std", math.nan) for parameter in parameters], float),
        lower=lower,
        upper=upper,
        logarithmic=distributions == "lognormal",
        marginals=tuple(marginals),
    )
    for i, parameter in enumerate(parameters):
        if parameter.distribution in FAMILIES and not prior.mass(i) > _LEAST_MASS:
            raise fault_in(
                parameter.key,
                f"the {parameter.distribution} distribution has almost no mass between its bounds. "
                "Widen them, or choose other moments.",
            )
    return prior


def _bounds(parameter: EstimatedParameter, keeps_mass: bool) -> tuple[float, float]:
    """Return the least and the greatest value that the parameter may take, in its own units."""
    family = FAMILIES.get(parameter.distribution)
    lower, upper = _ends(parameter) if family and family.is_flat else _truncation(parameter, keeps_mass)
    if family:  # Far out in a tail, rounding would put a quantile on an end that the setting or the family excludes.
        ranges = (parameter.slot.valid, family.support)
        if not all(interval.holds(lower) for interval in ranges):
            lower = math.nextafter(lower, upper)
        if upper < math.inf and not all(interval.holds(upper) for interval in ranges):
            upper = math.nextafter(upper, lower)
    return lower, upper


def _ends(parameter: EstimatedParameter) -> tuple[float, float]:
    """Return the ends of a uniform or log-uniform prior, which the setting has to allow."""
    lower = parameter.prior["lower"]
    upper = parameter.prior["upper"]
    valid = parameter.slot.valid
    if upper <= lower:
        raise invalid(f"{parameter.key}.upper", f"should be greater than lower, which is {lower:g}, not {upper:g}.")
    if parameter.distribution == "loguniform" and lower <= 0:
        raise invalid(
            f"{parameter.key}.lower",
            f"should be greater than 0, not {lower:g}, since a log-uniform prior takes its logarithm. "
            'Raise it, or choose "uniform".',
        )
    for key, end in (("lower", lower), ("upper", upper)):
        if not valid.lower <= end <= valid.upper:
            raise invalid(
                f"{parameter.key}.{key}",
                f"= {end:g} lies outside the values of {parameter.name}, which run from {valid.lower:g} to "
                f"{valid.upper:g}. Move it into that range.",
            )
    return lower, upper


def _require_moments(parameter: EstimatedParameter) -> None:
    prior = parameter.prior
    mean = prior["mean"]
    if "std" in prior and prior["std"] <= 0:
        raise invalid(f"{parameter.key}.std", f"should be greater than 0, not {prior['std']:g}.")
    require_within(parameter.slot.valid, f"{parameter.key}.mean", [mean])
    if parameter.distribution == "lognormal" and mean <= 0:
        raise fault_in(parameter.key, "a log-normal prior needs a mean above 0. It is the mean of the setting itself.")
    if parameter.distribution not in FAMILIES:
        return
    support = FAMILIES[parameter.distribution].support
    for key in ("mean", "lower", "upper"):
        is_an_end = key != "mean" and prior.get(key) in (support.lower, support.upper)
        if key in prior and not (support.holds(prior[key]) or is_an_end):
            raise invalid(
                f"{parameter.key}.{key}",
                f"= {prior[key]:g} lies outside the {parameter.distribution} distribution, which runs from "
                f"{support.lower:g} to {support.upper:g}. Bounds only truncate it. Move the value into that range, or "
                'choose "normal" or "uniform".',
            )
    if parameter.distribution == "beta" and prior["std"] >= (largest := math.sqrt(mean * (1 - mean))):
        raise invalid(
            f"{parameter.key}.std",
            f"= {prior['std']:g} is more than a beta distribution with the mean {mean:g} can have. "
            f"Choose less than {largest:g}.",
        )


def _truncation(parameter: EstimatedParameter, keeps_mass: bool) -> tuple[float, float]:
    """Return the prior's own bounds, within the setting's valid range and a little inside its open ends."""
    _require_moments(parameter)
    prior = parameter.prior
    mean = prior["mean"]
    valid = parameter.slot.valid
    margin = 1e-3 * min(mean - valid.lower, valid.upper - mean, 1e300)
    lowest = valid.lower + (0 if valid.closed_below else margin)
    highest = valid.upper - (0 if valid.closed_above else margin)
    if keeps_mass and parameter.distribution == "lognormal" and valid.lower == 0:
        variance = math.log1p((prior["std"] / mean) ** 2)  # of the logarithm
        lowest = min(lowest, mean * math.exp(-variance / 2 - _FAR_TAIL * math.sqrt(variance)))
    if parameter.distribution in FAMILIES:  # Its mass may crowd at an end of its own, so no margin is cut off there.
        support = FAMILIES[parameter.distribution].support
        lowest = support.lower if support.lower >= valid.lower else lowest
        highest = support.upper if support.upper <= valid.upper else highest
    lower = max(prior.get("lower", -math.inf), lowest)
    upper = min(prior.get("upper", math.inf), highest)
    if not lower <= mean <= upper or lower == upper:
        raise fault_in(
            parameter.key,
            f"the mean {mean:g} should lie between lower and upper ({lower:g} and {upper:g}). "
            "Move the mean, or widen the bounds.",
        )
    return lower, upper
