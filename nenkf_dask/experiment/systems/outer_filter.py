"""The ``[estimate]`` table of a nested estimate: the outer filter and its switches."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nenkf_dask.estimators import etkf
from nenkf_dask.estimators.interface import Estimator
from nenkf_dask.estimators.localized import LocalizedUpdate
from nenkf_dask.experiment.document.catalogue import ESTIMATORS
from nenkf_dask.experiment.document.faults import fault_in, invalid
from nenkf_dask.experiment.document.paths import Document, split_index
from nenkf_dask.experiment.systems import initial
from nenkf_dask.experiment.systems.binding import checked_options
from nenkf_dask.experiment.systems.network import ObservingNetwork
from nenkf_dask.experiment.systems.settings import Settings
from nenkf_dask.experiment.systems.unknowns import Unknowns, build_unknowns
from nenkf_dask.space.interface import Space
from nenkf_dask.space.neighbours import Geometry


@dataclass(frozen=True)
class OuterFilter(Unknowns):
    method_name: str
    options: dict[str, Any]  # the method's own
    filters: int  # N_J
    window: int  # K
    diagonal: bool
    shared_noise: bool
    warmup: int  # outer cycles that update nothing
    drift: float  # the step of θ's random walk in each window, in standard deviations of the prior
    outer_cycles: int  # in all; the last window may be short
    reject: float  # as the network has it
    localized: LocalizedUpdate | None

    @property
    def method(self) -> Estimator:
        """With localization, both kinds of estimator keep an ensemble and move it as an ETKF does."""
        if self.localized:
            return replace(etkf.ETKF, update=self.localized, walk=partial(etkf.walk, one_by_one=True))
        return ESTIMATORS[self.method_name]

    @property
    def quorum(self) -> int:
        """Return the inner filters that a run needs in order to go on: half of them, and enough for the method."""
        return max(self.method.fewest_filters(len(self.parameters)), math.ceil(self.filters / 2))


def build_outer_filter(document: Document, settings: Settings, space: Space, network: ObservingNetwork) -> OuterFilter:
    table = document["estimate"]
    method = ESTIMATORS[table["method"]]
    for path in table["prior"]:
        if path.startswith("filter.observation_std") and not method.sees_covariances:
            raise fault_in(
                "estimate.prior",
                f'"{method.name}" cannot identify {path}, since it sees only the forecast mean, which '
                'depends on the ratio of the errors and not on their size. Set estimate.method = "posterior" or '
                '"likelihood".',
            )
    if initial.is_estimated(document):
        raise fault_in(
            "estimate.prior",
            "the nested filters never go back to the start, so they cannot estimate [initial]. "
            'Set estimate.method = "posterior".',
        )
    maps = _maps(settings, space, table["prior"]) if "localization" in table else []
    unknowns = build_unknowns(table["prior"], settings, maps)
    localized = None
    if "localization" in table:
        localized = _localized_update(table, unknowns, maps, settings, space, network)
    outer = OuterFilter(
        **vars(unknowns),
        method_name=method.name,
        options=checked_options(method, table, "estimate"),
        filters=table["filters"],
        window=table["window"],
        diagonal=table["diagonal"],
        shared_noise=table["shared_noise"],
        warmup=table["warmup"],
        drift=table.get("drift", 0.0),
        outer_cycles=math.ceil(document["cycles"] / table["window"]),
        reject=network.reject,
        localized=localized,
    )
    if outer.drift and outer.method.walk is None:
        raise invalid("estimate.drift", f'needs an estimator with a walk, which "{method.name}" lacks. Choose "etkf".')
    if outer.drift and not localized and outer.filters <= len(outer.parameters):
        raise invalid(
            "estimate.drift",
            f"needs more filters than the {len(outer.parameters):,} parameters, or they could move only together. "
            "Raise estimate.filters, or set estimate.localization for a map.",
        )
    if outer.filters < outer.quorum:
        raise invalid(
            "estimate.filters",
            f'should be at least {outer.quorum}, which "{method.name}" needs for this many parameters.',
        )
    if outer.window > document["cycles"] or outer.warmup >= outer.outer_cycles:
        raise invalid(
            "estimate.window",
            f"= {outer.window} and estimate.warmup = {outer.warmup} leave no whole outer cycle "
            f"among {document['cycles']} cycles. Lower them, or raise cycles.",
        )
    return outer


def _maps(settings: Settings, space: Space, priors: Document) -> list[str]:
    """Return the settings of the noise and the model that have an element for each variable, or for each cell."""
    lists = {path: slot for path, slot in settings.slots.items() if slot.is_list and not path.startswith("filter.")}
    lists = {path: slot for path, slot in lists.items() if path in priors or slot.elements == slot.count}
    per_variable = [path for path, slot in lists.items() if slot.count in (space.size, space.cells)]
    return [path for path in per_variable if path not in ("noise.covariances", "noise.correlations")]


def _localized_update(
    table: Document, unknowns: Unknowns, maps: list[str], settings: Settings, space: Space, network: ObservingNetwork
) -> LocalizedUpdate:
    names = {path: split_index(path)[0] for path in unknowns.parameters}
    is_local = np.array([name in maps for name in names.values()])
    if not is_local.any():
        raise invalid(
            "estimate.localization",
            "has no effect, since no estimated setting has a value for each variable. For a map "
            'of noise, choose noise.structure = "diagonal" or "gaussian".',
        )
    if table["method"] not in ("etkf", "likelihood"):
        raise invalid("estimate.localization", 'works with estimate.method = "etkf" or "likelihood". Choose one.')
    if not table["diagonal"] or network.errors.correlation is not None:
        raise invalid("estimate.localization", "needs estimate.diagonal = true, and independent observation errors.")
    if network.locations is None:
        raise invalid(
            "estimate.localization", "needs to know where the operator's outputs lie. Give observations.locations."
        )
    local = {path: name for path, name in names.items() if name in maps}
    cells = [
        settings.slot_of(path, "estimate.prior").start - settings.slots[name].start for path, name in local.items()
    ]
    places = space.location_of(np.array(cells))
    geometry = Geometry(space, places, network.locations)
    return LocalizedUpdate(is_local, geometry, table["localization"], ESTIMATORS[table["method"]].sees_covariances)
