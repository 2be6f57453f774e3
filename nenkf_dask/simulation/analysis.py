"""What follows one filter's forecast: the analysis, and then inflation, rotation and the bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.filters.divergence import has_blown_up
from nenkf_dask.filters.inflation import inflate
from nenkf_dask.filters.interface import Analysis
from nenkf_dask.filters.localization import Localization, Patches
from nenkf_dask.observations.errors import ObservationErrors
from nenkf_dask.observations.rejection import is_rejected

# A faster stand-in for a localized analysis: (ensemble, predicted, observed, localization) -> the new ensemble or None.
Shortcut = Callable[[Array, Array, Array, Localization], Array | None]


@dataclass(frozen=True)
class Comparison:
    """One filter's forecast of one time's observations, beside them."""

    predicted: Array  # (members, observations)
    observations: Array  # (observations,), and NaN where one is missing
    errors: ObservationErrors  # as the filter assumes them

    def used(self, reject: float) -> Array:
        """A mask of the observations that are neither missing nor rejected."""
        present = ~np.isnan(self.observations)
        if reject == np.inf:
            return present
        innovations = self.observations - self.predicted.mean(axis=0)
        return present & ~is_rejected(innovations, self.predicted.var(axis=0, ddof=1) + self.errors.std**2, reject)


class Analyser:
    """The analysis of a system's filters."""

    def __init__(self, system: System, shortcut: Shortcut | None = None) -> None:
        inner = system.filter
        self._system = system
        self._shortcut = shortcut
        self._analysis = Analysis(inner.function)
        self.may_draw = self._analysis.may_draw
        self._columns = system.model.variables + (system.model.size if inner.update_noise else 0)
        self._masked = np.zeros(0, int) if system.active is None else np.flatnonzero(~system.active)
        self._patches = None
        if inner.localization:
            assert system.network.locations is not None
            width = 1 if self._analysis.localizes_itself else inner.patch
            self._patches = Patches.of(inner.space, width, self._columns, system.network.locations)

    def __call__(
        self, ensemble: Array, comparison: Comparison, settings: Array, seed: int, rotation: Array | None
    ) -> Array | None:
        """The new ensemble, or None if it has blown up. Both are (members, variables + size), with the noise last."""
        system = self._system
        forecast = ensemble if system.active is None else ensemble.copy()
        used = comparison.used(system.network.reject)
        new = self._inflated_analysis(ensemble, comparison, used, settings, seed) if used.any() else ensemble
        if new is None:
            return None
        if rotation is not None:
            new = rotation @ new  # A member's noise goes with it.
        if system.filter.bounds:
            system.filter.bounds.clip(new[:, : system.model.size])
        if system.active is not None:
            new[:, self._masked] = forecast[:, self._masked]
        return new

    def _inflated_analysis(
        self, ensemble: Array, comparison: Comparison, used: Array, settings: Array, seed: int
    ) -> Array | None:
        inner = self._system.filter
        variables = self._system.model.variables
        errors = comparison.errors.of(used)
        predicted = errors.whiten(comparison.predicted[:, used])
        observed = errors.whiten(comparison.observations[used])
        if has_blown_up(predicted):
            return None

        localization = None
        touched = np.ones(variables, bool)
        if self._patches and inner.localization:
            localization = Localization(self._patches, settings[inner.localization.start], used)
            touched = localization.reached[:variables]

        forecast = ensemble[:, : self._columns]
        analysis = None
        if self._shortcut and localization:
            analysis = self._shortcut(forecast, predicted, observed, localization)
        if analysis is None:
            values = settings[inner.function.places]
            analysis = self._analysis(forecast, predicted, observed, localization, values, seed)

        new = ensemble.copy()
        new[:, : self._columns] = analysis
        new[:, :variables] = inflate(new[:, :variables], settings[inner.inflation.start], touched)
        return None if has_blown_up(new) else new
