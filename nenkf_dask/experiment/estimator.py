"""The ``[estimate]`` table: the outer filter's switches, and one prior per estimated parameter."""

import math
from dataclasses import dataclass

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.experiment import streams
from nenkf_dask.experiment.paths import Document
from nenkf_dask.experiment.settings import Settings, Slot
from nenkf_dask.filters.belief import Belief, first_ensemble, first_posterior
from nenkf_dask.filters.prior import Prior
from nenkf_dask.kernels.arrays import Array


@dataclass(frozen=True)
class Estimator:
    """An outer filter."""

    method: str
    filters: int  # N_J
    window: int  # K
    diagonal: bool
    shared_noise: bool
    warmup: int  # outer cycles that update nothing
    updates: int  # the outer cycles after those
    parameters: tuple[str, ...]
    prior: Prior
    places: Array  # in a settings vector
    owners: Array  # the parameter that fills each of those places
    probe: float = 0.0  # the spread of the likelihood update's probes, over the prior's

    @property
    def quorum(self) -> int:
        """The inner filters that a run needs in order to go on."""
        return max(len(self.parameters) + 2 if self.method == "likelihood" else 2, -(-self.filters // 2))

    def outer_cycles(self, cycles: int) -> int:
        """How many windows ``cycles`` make. The last may be short."""
        return -(-cycles // self.window)

    def first_belief(self, seed: int, repeat: int) -> Belief:
        """A run's outer filter before its first update."""
        generator = streams.generator(seed, repeat, streams.PRIOR)
        if self.method == "likelihood":
            return first_posterior(self.prior, generator, self.filters, self.updates, self.probe)
        return first_ensemble(self.prior, generator, self.filters)

    def apply(self, theta: Array, settings: Array) -> None:
        """Put θ, in the outer filter's coordinates, into settings vectors. Leading axes broadcast."""
        settings[..., self.places] = self.prior.natural(theta).take(self.owners, axis=-1)

    def reported(self, theta: Array, alive: Array) -> Array:
        """(..., members, parameters) of θ in its own units, with NaN for lost filters and ended runs."""
        alive = alive & (alive.sum(axis=-1, keepdims=True) >= self.quorum)
        return np.where(alive[..., None], self.prior.natural(theta), np.nan)


def _expand(path: str, entry: Document, slot: Slot) -> list[tuple[str, Slot, Document]]:
    """One entry per parameter: a prior on a vector has one for each element."""
    lists = {key: value for key, value in entry.items() if isinstance(value, list)}
    for key, value in lists.items():
        if not slot.indexable or len(value) != slot.count:
            need = f"one number or {slot.count} of them" if slot.indexable else "one number"
            raise InputError(f"estimate.prior.{path}.{key} should be {need}, not a list of {len(value)}.")
    if not (slot.vector or lists):
        return [(path, slot, entry)]
    return [
        (f"{path}[{i}]", Slot(slot.start + i, 1, slot.interval), entry | {key: lists[key][i] for key in lists})
        for i in range(slot.count)
    ]


def _bounds(name: str, slot: Slot, entry: Document) -> tuple[float, float]:
    """The prior's own bounds, within the setting's range and a little inside its open ends."""
    mean, valid, where = entry["mean"], slot.interval, f"estimate.prior.{name}"
    if entry["std"] <= 0:
        raise InputError(f"{where}.std should be greater than 0, not {entry['std']:g}.")
    valid.require(f"{where}.mean", [mean])
    margin = 1e-3 * min(mean - valid.lower, valid.upper - mean, 1e300)
    lower = max(entry.get("lower", -math.inf), valid.lower + (0 if valid.closed_below else margin))
    upper = min(entry.get("upper", math.inf), valid.upper - margin)
    if not lower <= mean <= upper or lower == upper:
        raise InputError(f"{where}: the mean {mean:g} should lie between lower and upper ({lower:g} and {upper:g}).")
    if entry["distribution"] == "lognormal" and mean <= 0:
        raise InputError(f"{where}: a log-normal prior needs a mean above 0. It is the mean of the setting itself.")
    return lower, upper


def build_estimator(document: Document, settings: Settings) -> Estimator:
    """The outer filter of a complete document."""
    estimate, entries = document["estimate"], []
    for path, entry in estimate["prior"].items():
        if path.startswith("filter.observation_std") and estimate["method"] == "etkf":
            raise InputError(
                f'estimate.prior: "etkf" cannot identify {path}, since it sees only the forecast mean, which depends '
                'on the ratio of the errors and not on their size. Set estimate.method = "likelihood".'
            )
        entries += _expand(path, entry, settings.require(path, "estimate.prior"))
    names, slots, priors = zip(*entries, strict=True)
    lower, upper = np.array([_bounds(*entry) for entry in entries]).T
    mean, std = (np.array([prior[key] for prior in priors], float) for key in ("mean", "std"))
    estimator = Estimator(
        **{key: value for key, value in estimate.items() if key != "prior"},
        updates=-(-document["cycles"] // estimate["window"]) - estimate["warmup"],
        parameters=names,
        prior=Prior.from_moments(mean, std, lower, upper, np.array([p["distribution"] == "lognormal" for p in priors])),
        places=np.concatenate([np.arange(slot.start, slot.start + slot.count) for slot in slots]),
        owners=np.repeat(np.arange(len(slots)), [slot.count for slot in slots]),
    )
    if estimator.filters < estimator.quorum:
        raise InputError(f'estimate.filters should be at least {estimator.quorum}: "likelihood" needs parameters + 2.')
    if estimator.window > document["cycles"] or estimator.updates < 1:
        raise InputError(
            f"estimate.window = {estimator.window} and estimate.warmup = {estimator.warmup} leave no whole outer cycle "
            f"among {document['cycles']} cycles. Lower them, or raise cycles."
        )
    return estimator
