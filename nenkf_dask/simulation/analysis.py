"""What follows one filter's forecast: the analysis, and then inflation, rotation and the bounds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array
from nenkf_dask.experiment.systems.static_source import GivenStates
from nenkf_dask.filters.calling import FilterCaller
from nenkf_dask.filters.divergence import has_blown_up
from nenkf_dask.filters.inflation import inflate
from nenkf_dask.filters.interface import FilterState, Update
from nenkf_dask.filters.localization import Localization, Patches
from nenkf_dask.filters.rotation import draw_rotation
from nenkf_dask.filters.static import STATIC_STATES, StaticStates
from nenkf_dask.filters.status import DIVERGED, FAILED
from nenkf_dask.methods.calls import ReturnError, failure_of
from nenkf_dask.observations.errors import ObservationErrors
from nenkf_dask.observations.rejection import is_rejected
from nenkf_dask.observations.users_operator import Observer
from nenkf_dask.simulation.state import BatchParts, FilterStates, Group, members_of
from nenkf_dask.streams import CyclePurpose

# A faster stand-in for a localized analysis: (ensemble, predicted, observed, localization) -> the new ensemble or None.
Shortcut = Callable[[Array, Array, Array, Localization], Array | None]


@dataclass(frozen=True)
class Comparison:
    """One filter's forecast of one time's observations, beside them."""

    predicted: Array  # (members, observations)
    observations: Array  # (observations,), and NaN where one is missing
    errors: ObservationErrors  # as the filter assumes them
    reject: float  # in predicted standard deviations
    time: float

    @cached_property
    def used(self) -> Array:
        """This mask holds the observations that are neither missing nor rejected."""
        present = ~np.isnan(self.observations)
        if self.reject == np.inf:
            return present
        innovations = self.observations - self.predicted.mean(axis=0)
        return present & ~is_rejected(innovations, self.predicted.var(axis=0, ddof=1) + self.errors.std**2, self.reject)


@dataclass(frozen=True)
class AnalysisDraws:
    """The random numbers that one cycle's analyses have in common."""

    seed: int  # for a filter that draws
    rotation: Array | None  # (members, members)


@dataclass(frozen=True, kw_only=True)
class Outcome(Update):
    """Its ``ensemble`` is inflated, and has all of a member's columns."""

    uninflated: Array  # (members, columns): those that the filter was given, as it returned them


class _StaticStatesError(Exception):
    """The operator could not observe the static states. This stops the filter with the given status."""

    def __init__(self, status: int, reason: str) -> None:
        self.status = status
        self.reason = reason


class Analyser:
    def __init__(self, parts: BatchParts, shortcut: Shortcut | None = None) -> None:
        system = parts.system
        inner = system.filter
        self._system = system
        self._parts = parts
        self._shortcut = shortcut
        self._filter = FilterCaller(inner.function, inner.start, inner.stacked)
        self._columns = system.analysed_columns
        self._masked = system.masked_variables
        self._patches: dict[int, Patches] = {}  # by the number of columns
        if self._filter.has_state and not parts.states.own:
            self._start(parts.states, parts.settings)

    @cached_property
    def _observe(self) -> Observer:
        return self._system.network.observer()

    def _patches_of(self, columns: int) -> Patches:
        if columns not in self._patches:
            inner = self._system.filter
            locations = self._system.network.locations
            assert locations is not None
            width = 1 if self._filter.localizes_itself and not inner.uses_patches else inner.patch
            patches = Patches.of(inner.space, width, columns, locations)
            first = next(iter(self._patches.values()), patches)
            self._patches[columns] = replace(patches, geometry=first.geometry)  # That one remembers its taper.
        return self._patches[columns]

    def _start(self, states: FilterStates, settings: Array) -> None:
        """Give the filters their first states. ``settings`` is (repeats, filters, numbers)."""
        system = self._system
        for index in np.ndindex(states.status.shape):
            ensemble = members_of(states.ensembles[index], system.members)[:, : self._columns]
            state = self._filter.first_state(ensemble, settings[index][system.filter.function.places])
            for name, array in state.items():
                if name not in states.own:
                    states.own[name] = np.zeros(states.status.shape + array.shape)
                states.own[name][index] = array

    def draw(self, group: Group, cycle: int) -> AnalysisDraws:
        seed = streams.cycle_seed(group.key, CyclePurpose.ANALYSIS_SEED, cycle) if self._filter.may_draw else 0
        if not self._system.filter.rotate:
            return AnalysisDraws(seed, None)
        rng = streams.cycle_generator(group.key, CyclePurpose.ROTATION, cycle)
        return AnalysisDraws(seed, draw_rotation(rng, self._system.members))

    def __call__(
        self, group: Group, f: int, comparison: Comparison, draws: AnalysisDraws, past: Array | None = None
    ) -> Outcome | None:
        """Turn filter f's forecast into its analysis. One that fails or blows up is stopped, and keeps its forecast.

        A smoother's ``past`` (members, any) is analysed as further columns, which only the outcome has.
        """
        system = self._system
        forecast = members_of(group.ensembles[f], system.members)  # (members, variables + size), with the noise last
        state = {name: array[f, ...] for name, array in group.own.items()}
        given = forecast[:, : self._columns] if past is None else np.hstack([forecast[:, : self._columns], past])
        static = None
        if system.static:
            observe = partial(self._observe_static, comparison, group.settings[f])
            static = StaticStates(self._static_anomalies(group, f, given.shape[1]), observe)
        try:
            update = self._inflated_analysis(forecast, given, state, static, comparison, group.settings[f], draws.seed)
        except _StaticStatesError as error:
            group.stop(f, error.status, error.reason)
            return None
        except (Exception, SystemExit) as error:
            group.stop(f, FAILED, failure_of(error, system.filter.function))
            return None
        if update is None:
            group.stop(f, DIVERGED)
            return None
        new = update.ensemble
        masked = forecast[:, self._masked]
        if draws.rotation is not None:
            new = draws.rotation @ new  # A member's noise goes with it.
        if system.filter.bounds:
            system.filter.bounds.clip(new[:, : system.model.size])
        forecast[...] = new
        forecast[:, self._masked] = masked
        for name, array in update.state.items():
            group.own[name][f] = array
        return update

    def _static_anomalies(self, group: Group, f: int, columns: int) -> Array:
        """Return filter f's static anomalies (states, columns). They are 0 beyond the variables, and where masked."""
        source = self._system.static
        states = source.states if isinstance(source, GivenStates) else group.extras[STATIC_STATES.name][f]
        anomalies = np.zeros((len(states), columns))
        anomalies[:, : states.shape[1]] = states - states.mean(axis=0)
        anomalies[:, self._masked] = 0.0
        return anomalies

    def _observe_static(self, comparison: Comparison, settings: Array, states: Array) -> Array:
        """Return what ``states`` (rows, columns) predict of the observations that are used, multiplied by R^(-1/2)."""
        system = self._system
        try:
            predicted = self._observe(states[:, : system.model.size], comparison.time, settings)
        except (Exception, SystemExit) as error:
            cause = failure_of(error, system.network.function)
            raise _StaticStatesError(FAILED, f"The operator failed on the static states: {cause}") from None
        predicted = predicted[:, comparison.used]
        if has_blown_up(predicted):
            raise _StaticStatesError(
                DIVERGED,
                f"The operator gave NaN or infinity at time {comparison.time:.10g} for the static states, which are "
                "centred on the forecast's mean. Lower filter.static_scale, or let the operator take any state.",
            )
        return comparison.errors.of(comparison.used).whiten(predicted)

    def _inflated_analysis(
        self,
        ensemble: Array,
        given: Array,
        state: FilterState,
        static: StaticStates | None,
        comparison: Comparison,
        settings: Array,
        seed: int,
    ) -> Outcome | None:
        """The filter sees the columns that it is ``given``, which begin as ``ensemble`` does. None is a blow-up."""
        inner = self._system.filter
        variables = self._system.model.variables
        used = comparison.used
        if not (used.any() or self._filter.has_state):
            return Outcome(ensemble, uninflated=given.copy())
        errors = comparison.errors.of(used)
        predicted = errors.whiten(comparison.predicted[:, used])
        observed = errors.whiten(comparison.observations[used])
        if has_blown_up(predicted):
            return None

        localization = None
        touched = np.full(variables, used.any())
        if inner.localization:
            localization = Localization(self._patches_of(given.shape[1]), settings[inner.localization.start], used)
            touched = localization.reached[:variables]

        arguments = (given, predicted, observed)
        quick = self._shortcut(*arguments, localization) if self._shortcut and localization else None
        if quick is None:
            update = self._filter(*arguments, localization, settings[inner.function.places], seed, state, static)
        else:
            update = Update(quick)
        self._require_usable(update, settings)

        new = ensemble.copy()
        new[:, : self._columns] = update.ensemble[:, : self._columns]
        new[:, :variables] = inflate(new[:, :variables], settings[inner.inflation.start], touched)
        if update.members_weight and update.analysis_variance is not None:
            added = new[:, : self._columns].var(axis=0, ddof=1) - update.ensemble.var(axis=0, ddof=1)[: self._columns]
            variance = np.maximum(update.analysis_variance[: self._columns] + update.members_weight * added, 0.0)
            update = replace(update, analysis_variance=variance)
        account = (update.predicted_root, update.log_likelihood, update.analysis_variance)
        if has_blown_up(new) or any(has_blown_up(np.asarray(part)) for part in account if part is not None):
            return None
        return Outcome(**vars(replace(update, ensemble=new)), uninflated=update.ensemble)

    def _require_usable(self, update: Update, settings: Array) -> None:
        """Refuse what a filter says of its uncertainty, where the experiment would go by the members all the same."""
        system = self._system
        if update.log_likelihood is not None and update.predicted_root is None and system.estimator:
            raise ReturnError(
                "A nested estimate cannot use a filter's own log_likelihood, since it compares means and covariances. "
                'Return a predicted_covariance too, or set estimate.method = "posterior".'
            )
        if update.predicted_root is not None and system.network.reject < np.inf:
            raise ReturnError("observations.reject goes by the members, and this filter has a covariance of its own.")
        if update.analysis_variance is None:
            return
        if settings[system.filter.inflation.start] != 1 and update.members_weight is None:
            raise ReturnError("filter.inflation acts on the members, and not on a filter's own analysis_variance.")
        if not self._filter.has_state and self._parts.data[0].has_empty_times:
            raise ReturnError(
                "This filter's analysis_variance is needed at the times with no observations too, where only a filter "
                "with a state is called. Give it an argument state, and analyse.start = lambda ensemble: {}."
            )
