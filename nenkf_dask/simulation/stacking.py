"""Serve several ensembles with one call of a model or an operator that runs in Python, by stacking their rows.

A call of NumPy costs about the same for 30 rows as for 300, so this is many times faster. But a filter's bits must not
depend on which others share its task, and some functions do look at all the rows: an adaptive solver chooses one step
size for them, and a matrix product may round by their number. So each number of rows is tried before it is used.
A stacked call gets no seed, so one in which the model draws fails, and single calls are made instead.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.filters.divergence import has_blown_up
from nenkf_dask.filters.status import DIVERGED, FAILED, RUNNING
from nenkf_dask.methods.calls import BoundFunction, failure_of
from nenkf_dask.models.input_series import with_inputs
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.simulation.state import Group, members_of
from nenkf_dask.streams import CyclePurpose


def may_be_stacked(function: BoundFunction) -> bool:
    code = function.user_code
    return code is None or not (code.coupled_members or code.per_member)


def sharing_parameters(function: BoundFunction, group: Group) -> list[list[int]]:
    """Return the running filters, in sets that give a function the same parameters."""
    places = [function.start + i for argument in function.arguments for i in range(argument.start, argument.stop)]
    values = group.settings[:, places]
    sets: dict[bytes, list[int]] = {}
    for f in group.running:
        sets.setdefault(values[f].tobytes(), []).append(f)
    return list(sets.values())


class _Stacker:
    """Calls ``function(*arrays, *others)`` once, for arrays (filters, members, columns). The first holds the states."""

    def __init__(self, function: Callable[..., Array]) -> None:
        self._function = function
        self._passed_trial: dict[int, bool] = {}  # by the number of filters

    def __call__(self, arrays: list[Array], *others: Any) -> Array | None:
        """Return the results (filters, members, columns), or None if each filter needs a call of its own."""
        filters = len(arrays[0])
        if filters < 2:
            return None
        if filters not in self._passed_trial:
            self._passed_trial[filters] = self._keeps_bits(arrays, others)
        if not self._passed_trial[filters]:
            return None
        try:
            return self._call(arrays, others)
        except (Exception, SystemExit):  # Single calls will show whose fault it is.
            return None

    def _keeps_bits(self, arrays: list[Array], others: tuple[Any, ...]) -> bool:
        """Tell whether one call gives exactly what single calls do, for ensembles that differ far more than these."""
        rng = np.random.default_rng(0)
        x = arrays[0] * rng.uniform(0.9, 1.1, arrays[0].shape) + rng.uniform(0.0, 0.01, arrays[0].shape)
        x *= np.geomspace(0.5, 2.0, len(x))[:, None, None]
        trial = [x, *arrays[1:]]
        try:
            alone = [self._call([array[[i]] for array in trial], others)[0] for i in range(len(x))]
            return np.array_equal(self._call(trial, others), alone)
        except (Exception, SystemExit):
            return False

    def _call(self, arrays: list[Array], others: tuple[Any, ...]) -> Array:
        filters, members, _ = arrays[0].shape
        results = self._function(*(array.reshape(filters * members, -1) for array in arrays), *others)
        return results.reshape(filters, members, -1)


class StackedModel:
    """A model that steps some of a group's filters."""

    def __init__(self, model: BoundModel, members: int) -> None:
        self._model = model
        self._members = members
        self._step = model.numpy_step()
        self._step_together = _Stacker(self._step)

    @np.errstate(all="ignore")  # An overflow is a diverged run, and is counted as one.
    def take_steps(self, group: Group, filters: list[int], forcings: Array, times: Array, cycle: int) -> None:
        """Step some filters with equal parameters from each of the times, in place.

        ``forcings`` is (steps, all the group's filters, members, size).
        """
        model = self._model
        states = group.ensembles[:, : model.variables, : self._members].mT
        x = np.ascontiguousarray(states[filters])
        for step, (forcing, t) in enumerate(zip(forcings[:, filters], times.tolist(), strict=True)):
            values = with_inputs(group.settings[filters[0]], model.inputs, t)[model.function.places]
            # A state that has blown up is a divergence, whatever the model would make of it.
            is_going = np.isfinite(x).all(axis=(1, 2)) & (group.status[filters] == RUNNING)
            new = self._step_together([x[is_going], forcing[is_going]], t, model.dt, values, None)
            if new is not None:
                x[is_going] = new
                continue
            seed = (streams.cycle_seed(group.key, CyclePurpose.MODEL_SEED, cycle) + step) % 2**64
            for i in np.flatnonzero(is_going):
                try:
                    x[i] = self._step(x[i], forcing[i], t, model.dt, values, seed)
                except (Exception, SystemExit) as error:
                    group.stop(filters[i], FAILED, failure_of(error, model.function))
        states[filters] = x


class StackedOperator:
    def __init__(self, system: System) -> None:
        self._system = system
        self._observe = system.network.observer()
        self._observe_together = _Stacker(self._observe)
        function = system.network.function
        self._stacked_function = function if function and system.compiled and may_be_stacked(function) else None

    @np.errstate(all="ignore")
    def observe(self, group: Group, t: float) -> dict[int, Array]:
        """Return each running filter's predicted observations (members, observations). One that has none is stopped."""
        system = self._system
        ensembles = members_of(group.ensembles, system.members)
        for f in group.running:
            if has_blown_up(ensembles[f]):
                group.stop(f, DIVERGED)
        states = ensembles[..., : system.model.size]

        predicted: dict[int, Array] = {}
        if self._stacked_function and len(states) > 1:
            for filters in sharing_parameters(self._stacked_function, group):
                results = self._observe_together([states[filters]], t, group.settings[filters[0]])
                if results is not None:
                    predicted.update(zip(filters, results, strict=True))
        for f in group.running:
            try:
                # Sums over the members round by how these lie in memory, so that is the same either way.
                own = predicted[f] if f in predicted else self._observe(states[f], t, group.settings[f])
                predicted[f] = np.asfortranarray(own)
            except (Exception, SystemExit) as error:
                group.stop(f, FAILED, f"The operator failed: {failure_of(error, system.network.function)}")
        return predicted
