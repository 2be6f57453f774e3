"""The compiled stand-ins for the NumPy cycle. ``fast_paths.py`` chooses among them."""

from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.compiled import cycle as cycle_kernel
from nenkf_dask.compiled import forecast as forecast_kernel
from nenkf_dask.compiled.analysis.dense import is_large
from nenkf_dask.compiled.analysis.observing import Network
from nenkf_dask.compiled.layout import aligned_zeros, kernel_ready, padded
from nenkf_dask.compiled.models.operators import referee_of_operator
from nenkf_dask.compiled.models.steps import referee_of_model
from nenkf_dask.compiled.scores import Totals
from nenkf_dask.estimators.interface import Predictions
from nenkf_dask.filters.divergence import has_blown_up
from nenkf_dask.filters.status import DIVERGED
from nenkf_dask.simulation.cycle import OPERATOR_GAVE_NAN
from nenkf_dask.simulation.forecast import Forecaster
from nenkf_dask.simulation.recording import Snapshots
from nenkf_dask.simulation.stacking import StackedOperator
from nenkf_dask.simulation.state import BatchParts, members_of
from nenkf_dask.space.grid import Grid

_NO_SNAPSHOTS = Snapshots(*np.zeros((6, 0, 0, 0, 0, 0)))
_loaded: set[bool] = set()  # the versions of the kernel that this process has: with localization, and without


class CompiledCycler:
    """A :class:`Cycler` for the ETKF and the LETKF. One kernel call runs all the cycles."""

    own_scores = frozenset(Totals._fields)
    forecaster: Forecaster | None = None
    _is_given_forecasts = False

    def __init__(self, parts: BatchParts) -> None:
        system = parts.system
        settings = parts.settings
        states = parts.states
        data = parts.data
        network = system.network
        repeats, filters, _ = settings.shape
        self._system = system
        self._states = states
        self._step = referee_of_model(system.model, system.members, settings[0, 0])
        noise = None if self._is_given_forecasts else system.noise
        self._dynamics = forecast_kernel.Dynamics.allocate(system.model, noise, self._step, system.members, filters)
        self._operator = None
        if not network.is_direct:
            observing = (network.observer(), network.function, network.sites)
            self._operator = referee_of_operator(*observing, system.model, system.members, settings[0, 0])
        self.referees = [referee for referee in (self._step, self._operator) if referee]
        self._analysis = self._allocate_analysis()
        self._dense = None
        if is_large(network.count, system.members):
            self._dense = self._analysis.on_blas()
            self._analysis = self._analysis._replace(dense=self._dense.address)

        no_wildest = {"wildest": np.zeros((repeats, filters, 0, 3))}  # A twin experiment does not have that score.
        self._filters = cycle_kernel.Filters(
            keys=parts.keys,
            ensembles=states.ensembles,
            predicted=aligned_zeros(repeats, filters, network.count if self._operator else 0, padded(system.members)),
            settings=settings,
            status=states.status,
            last_cycle=states.last_cycle,
            totals=Totals(**{name: (no_wildest | states.totals)[name] for name in Totals._fields}),
        )
        self._steps = kernel_ready(data[0].steps, np.intp)
        self._times = kernel_ready(data[0].times)
        self._error_factors = _or_empty(data[0].error_factors)
        self._observations = [kernel_ready(repeat.observations) for repeat in data]
        self._truths = [_or_empty(repeat.truth) for repeat in data]
        if bool(system.filter.localization) not in _loaded:
            # A call that does nothing loads or compiles the kernel, so that the later calls can be timed.
            cycle_kernel.assimilate(*self._arguments(1, 1, self._record(0, None)))
            _loaded.add(bool(system.filter.localization))

    def _allocate_analysis(self) -> cycle_kernel.Analysis:
        system = self._system
        inner = system.filter
        network = Network.allocate(
            observed=np.arange(system.network.count) if self._operator else system.network.sites,
            correlation=system.network.errors.correlation,
            members=system.members,
            full_covariance=system.estimator is not None and not system.estimator.diagonal,
        )
        if self._operator and not self._is_given_predictions():
            network = network._replace(operator=forecast_kernel.Callee.of(self._operator))
        return cycle_kernel.Analysis.allocate(
            self._dynamics,
            network,
            inflation_place=inner.inflation.start,
            localization_place=inner.localization.start if inner.localization else None,
            errors_place=inner.observation_std.start,
            periodic=isinstance(inner.space, Grid) and all(inner.space.periodic),
            rotate=inner.rotate,
            update_noise=inner.update_noise,
            has_operator=self._operator is not None,
            bounds=_or_empty(np.column_stack([inner.bounds.lower, inner.bounds.upper]) if inner.bounds else None),
        )

    def _is_given_predictions(self) -> bool:
        return self._is_given_forecasts and self._operator is not None and self._operator.runs_in_python

    def run(self, first: int, last: int, snapshots: Snapshots | None) -> Predictions:
        states = self._states
        record = self._record(last - first, snapshots)
        cycle_kernel.assimilate(*self._arguments(first, last, record))
        if self._dense and self._dense.error:
            raise self._dense.error
        for referee in self.referees:
            referee.explain_failures(states.ensembles, states.status, states.reason)
        if self._operator:
            self._blame_operator_for_nan()
        elif snapshots:
            snapshots.predicted[...] = snapshots.forecasts[..., self._system.network.sites, :]
        columns = slice(self._system.network.count) if self._system.predicts_matrices else 0
        return Predictions(record.innovations, np.ascontiguousarray(record.covariances[..., columns]))

    def _blame_operator_for_nan(self) -> None:
        """Give a reason to each filter that has stopped with a finite forecast, of which the operator made NaN."""
        states = self._states
        if not states.status.any():
            return
        for r, f in np.argwhere((states.status == DIVERGED) & (states.reason == "")):
            is_finite = not has_blown_up(members_of(states.ensembles[r, f], self._system.members))
            if is_finite and not np.isfinite(self._filters.predicted[r, f]).all():
                states.reason[r, f] = OPERATOR_GAVE_NAN.format(cycle=states.last_cycle[r, f])

    def _record(self, cycles: int, snapshots: Snapshots | None) -> cycle_kernel.Record:
        system = self._system
        count = system.network.count
        shape = (*self._states.status.shape, cycles if system.estimator else 0, count)
        columns = padded(count) if system.predicts_matrices else 1
        snapshots = snapshots or _NO_SNAPSHOTS
        return cycle_kernel.Record(
            np.zeros(shape), np.zeros((*shape, columns)), snapshots.forecasts, snapshots.analyses, snapshots.predicted
        )

    def _arguments(self, first: int, last: int, record: cycle_kernel.Record) -> tuple[Any, ...]:
        timeline = cycle_kernel.Timeline(
            first=first,
            spinup=self._system.spinup,
            is_forecast=self._is_given_forecasts,
            steps=self._steps[first:last],
            times=self._times[first:last],
            observations=_cycles_of_all(self._observations, first, last),
            error_factors=self._error_factors[first:last],
            truth=_cycles_of_all(self._truths, first, last),
        )
        return self._dynamics, self._analysis, timeline, self._filters, record


class AlternatingCycler(CompiledCycler):
    """The same where a forecaster of its own takes turns with the kernel's analysis, a cycle at a time.

    An operator in Python is applied between the two, to all the filters at once.
    """

    _is_given_forecasts = True

    def __init__(self, parts: BatchParts, forecaster: Forecaster) -> None:
        super().__init__(parts)
        self._groups = list(parts.groups())
        self._forecaster = forecaster
        self._stacked_operator = StackedOperator(parts.system) if self._is_given_predictions() else None

    def run(self, first: int, last: int, snapshots: Snapshots | None) -> Predictions:
        predictions = [super().run(first, first, None)] if first == last else []
        for k, cycle in enumerate(range(first, last)):
            self._forecast_and_observe(cycle)
            own = snapshots[:, :, k : k + 1].copy() if snapshots else None  # The kernel needs arrays without gaps.
            predictions.append(super().run(cycle, cycle + 1, own))
            if snapshots and own:
                snapshots[:, :, k : k + 1] = own
        return Predictions.concatenate(predictions, axis=2)

    def _forecast_and_observe(self, cycle: int) -> None:
        time = float(self._times[cycle])
        for (r, own), group in self._groups:
            self._forecaster.prepare(group, is_first_cycle=cycle == 0)
            self._forecaster.forecast(group, cycle, int(self._steps[cycle]), time)
            if self._stacked_operator:
                group.last_cycle[group.running] = cycle
                for f, predicted in self._stacked_operator.observe(group, time).items():
                    self._filters.predicted[r, own.start + f, :, : self._system.members] = predicted.T


def _or_empty(matrix: Array | None) -> Array:
    """A kernel takes a matrix without rows in place of None."""
    return np.zeros((0, 0)) if matrix is None else kernel_ready(matrix)


def _cycles_of_all(arrays: list[Array], first: int, last: int) -> Array:
    """Stack some cycles of each repeat's array. A grid point's long run has one repeat, and needs no copy."""
    if len(arrays) == 1:
        return arrays[0][None, first:last]
    return np.array([array[first:last] for array in arrays])
