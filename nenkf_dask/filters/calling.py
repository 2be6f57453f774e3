"""Call a filter's function, for the whole state or patch by patch, and check what it returns."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import suggest
from nenkf_dask.filters.interface import FilterState, Update, mean_and_anomalies
from nenkf_dask.filters.localization import Localization, analyse_each_patch
from nenkf_dask.filters.stacks import require_same
from nenkf_dask.filters.static import StaticStates
from nenkf_dask.methods.calls import BoundFunction, Caller, NeedsSeedError, ReturnError, explain
from nenkf_dask.methods.trial_site import raise_if_not_installed

# A user's function returns a dictionary in place of an Update, with a covariance in place of its root.
_KEYS = ("ensemble", "state", "predicted_covariance", "log_likelihood", "analysis_variance")
_ROUNDING = 1e-8  # of a covariance matrix's entries, as a share of the largest


class FilterCaller:
    """A filter's function, ready to be called. A user's function has its ``start`` and ``stacked`` as attributes."""

    def __init__(
        self, function: BoundFunction, start: Callable[[Array], Any] | None = None, stacked: bool = False
    ) -> None:
        self._caller = Caller(function)
        self._start = start or getattr(self._caller.function, "start", None)
        self.stacked = stacked or bool(getattr(self._caller.function, "stacked", False))
        self._is_users = function.user_code is not None
        self.has_state = callable(self._start) and self._caller.takes("state")
        self.may_draw = self._caller.may_draw
        self.localizes_itself = self._caller.takes("localization")
        self.takes_static = function.user_code is None and self._caller.takes("static")

    def first_state(self, ensemble: Array, values: Array) -> FilterState:
        """Return the state before the first forecast of ``ensemble`` (members, size). Most filters have none."""
        start = self._start
        if not (self.has_state and start):
            return {}
        return _as_state(self._caller.run(lambda _: start(ensemble.copy()), values, seed=0))

    def __call__(
        self,
        ensemble: Array,
        predicted: Array,
        observed: Array,
        localization: Localization | None,
        values: Array,
        seed: int,
        state: FilterState,
        static: StaticStates | None = None,
    ) -> Update:
        """Make one analysis. ``values`` is the filter's part of a settings vector."""

        def analyse(seed: int | None, ensemble: Array, predicted: Array, observed: Array) -> Any:
            def call(function: Callable[..., Any]) -> Any:
                # The function gets copies, so that it may change them in place.
                more: dict[str, Any] = {"localization": localization} if self.localizes_itself else {}
                if self.takes_static:
                    more["static"] = static
                if self.has_state:
                    more["state"] = {name: array.copy() for name, array in state.items()}
                return function(ensemble.copy(), predicted.copy(), observed.copy(), **more)

            return self._caller.run(call, values, seed)

        def analyse_patch(seed: int | None, ensemble: Array, predicted: Array, observed: Array) -> Array:
            result = analyse(seed, ensemble, predicted, observed)
            if self.has_state or isinstance(result, Update | Mapping):
                raise ReturnError(
                    "A filter that has a state, or that returns more than its ensemble, cannot be called for each "
                    "patch. Give it an argument named localization, or remove filter.localization."
                )
            return self._checked_ensemble(result, ensemble)

        def analyse_stack(own_seed: int | None, *stack: Array) -> Array:
            new = analyse_patch(own_seed, *stack)
            if self._is_users:  # The trial cannot take every branch of a function, so a patch is compared each time.
                patch = seed % len(new)
                require_same(new[patch], analyse_patch(own_seed, *(array[patch] for array in stack)))
            return new

        arrays = (ensemble, predicted, observed)
        if self.localizes_itself or localization is None:
            return self._checked(analyse(seed, *arrays), ensemble, len(observed), state)
        local = analyse_stack if self.stacked else analyse_patch
        if not self._caller.takes("rng"):
            with suppress(NeedsSeedError):
                return Update(analyse_each_patch(partial(local, None), *arrays, localization, False, self.stacked))
        # A filter that draws keeps the far observations.
        new = analyse_each_patch(partial(local, seed), *arrays, localization, True, self.stacked)
        return Update(new)

    def _checked_ensemble(self, result: Any, forecast: Array) -> Array:
        axes = "(members, size)" if forecast.ndim == 2 else "(patches, members, size)"
        return self._caller.checked(result, forecast.shape, f"the new ensemble: real numbers of shape {axes}")

    def _checked(self, result: Any, forecast: Array, observations: int, state: FilterState) -> Update:
        if isinstance(result, Mapping):
            update = self._from_dictionary(result, forecast, observations)
        elif isinstance(result, Update):
            update = result
        else:
            update = Update(self._checked_ensemble(result, forecast))
        shapes = {name: array.shape for name, array in state.items()}
        new_shapes = {name: np.shape(array) for name, array in update.state.items()}
        if new_shapes != shapes:
            raise ReturnError(
                f'The filter returned a "state" with the shapes {new_shapes}, where its start gave {shapes}. A state '
                "keeps its names and shapes, and needs both a start and an argument named state."
            )
        return update

    def _from_dictionary(self, result: Mapping[str, Any], forecast: Array, observations: int) -> Update:
        for key in result.keys() - _KEYS:
            raise ReturnError(f"The filter returned the unknown key {key!r}. {suggest(str(key), _KEYS)}")

        def optional(key: str, shape: tuple[int, ...], meaning: str) -> Array | None:
            if result.get(key) is None:
                return None
            return self._caller.checked(result[key], shape, f"a {key} of shape {meaning}")

        covariance = optional("predicted_covariance", (observations, observations), "(observations, observations)")
        log_likelihood = optional("log_likelihood", (), "a single number")
        variance = optional("analysis_variance", forecast.shape[1:], "(size,)")
        if variance is not None and (variance < 0).any():
            raise ReturnError("The filter's analysis_variance should not be negative.")
        return Update(
            ensemble=self._checked_ensemble(result.get("ensemble"), forecast),
            state=_as_state(result.get("state", {})),
            predicted_root=None if covariance is None else _root_of(covariance),
            log_likelihood=None if log_likelihood is None else float(log_likelihood),
            analysis_variance=variance,
        )


def _as_state(state: Any) -> FilterState:
    """Every array becomes one of floats, so that a state which starts at a whole number is not rounded later."""
    if isinstance(state, Mapping) and all(isinstance(name, str) for name in state):
        arrays = {name: np.asarray(value) for name, value in state.items()}
        if all(array.dtype.kind in "biuf" for array in arrays.values()):
            return {name: array.astype(float) for name, array in arrays.items()}
    raise ReturnError('A state should be a dictionary of real numbers or arrays of them, such as {"inflation": 1.0}.')


def _root_of(covariance: Array) -> Array:
    """Return Y with ``Yᵀ Y = covariance``. A matrix that is not finite is passed on, and counts as a divergence."""
    if not np.isfinite(covariance).all():
        return covariance
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    tolerance = _ROUNDING * max(1.0, abs(covariance).max(initial=0.0))
    if (eigenvalues < -tolerance).any() or (abs(covariance - covariance.T) > tolerance).any():
        raise ReturnError("The filter's predicted_covariance should be symmetric and positive semi-definite.")
    return np.sqrt(np.maximum(eigenvalues, 0.0))[:, None] * eigenvectors.T


def first_analysis(function: BoundFunction, start: Callable[[Array], Any] | None = None) -> Callable[..., Array]:
    """Load a filter as a function that always analyses from its first state, and returns the ensemble alone."""
    caller = FilterCaller(function, start)

    def analyse(
        ensemble: Array, predicted: Array, observed: Array, localization: Localization | None, values: Array, seed: int
    ) -> Array:
        state = caller.first_state(ensemble, values)
        _, anomalies = mean_and_anomalies(ensemble)
        made_up = StaticStates(anomalies, lambda states: states[:, np.arange(len(observed)) % states.shape[1]])
        return caller(ensemble, predicted, observed, localization, values, seed, state, made_up).ensemble

    return analyse


def stacking_failure(
    function: BoundFunction, stacked: bool, ensemble: Array, predicted: Array, localization: Localization, values: Array
) -> str:
    """Say why a filter that claims to take stacks fails with them, or nothing. Other trials find its other faults."""
    # The innovations run from small to large, so that the patches differ in whatever a filter might respond to.
    observed = predicted[0] + np.geomspace(0.01, 10.0, predicted.shape[1])
    arguments = (ensemble, predicted, observed, localization, values)
    try:
        caller = FilterCaller(function, stacked=stacked)
        if not caller.stacked or caller.localizes_itself:
            return ""
        caller.stacked = False
        alone = caller(*arguments, seed=0, state={}).ensemble
    except (Exception, SystemExit):
        return ""
    caller.stacked = True
    try:
        require_same(caller(*arguments, seed=0, state={}).ensemble, alone)
    except (Exception, SystemExit) as error:
        return explain(error, function)
    return ""


def first_analysis_failure(
    function: BoundFunction,
    ensemble: Array,
    predicted: Array,
    localization: Localization | None,
    values: Array,
    start: Callable[[Array], Any] | None = None,
) -> str:
    """Say why one analysis of ``ensemble`` (members, size) fails, or nothing if it works."""
    try:
        new = first_analysis(function, start)(ensemble, predicted, predicted[0], localization, values, 0)
    except (Exception, SystemExit) as error:
        raise_if_not_installed(error)
        return explain(error, function)
    if not np.isfinite(new).all():
        return "It returned NaN or infinity for an ordinary ensemble."
    return ""
