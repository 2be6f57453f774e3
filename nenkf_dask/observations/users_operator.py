"""A user's operator, ``observe(x, t, **parameters)``, which takes states (rows, size) to (rows, outputs)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.methods.calls import BoundFunction, Caller, explain
from nenkf_dask.methods.trial_site import raise_if_not_installed

# (x, t, a whole settings vector) -> (rows, outputs)
Observer = Callable[[Array, float, Array], Array]


class OperatorError(Exception):
    """A user's operator fails its trial."""


def load_operator(function: BoundFunction) -> Observer:
    """Return the function, which is loaded now. What it returns is checked. A single output may come as (rows,)."""
    caller = Caller(function)
    per_member = function.user_code is not None and function.user_code.per_member
    places = function.places

    def observe(x: Array, t: float, settings: Array) -> Array:
        def observe_rows(operator: Callable[..., Any]) -> Any:
            if per_member:
                return np.array([operator(state.copy(), t) for state in x])
            return operator(x.copy(), t)

        outputs = caller.run(observe_rows, settings[places], seed=0)
        if np.shape(outputs) == (len(x),):
            outputs = np.reshape(outputs, (-1, 1))
        count = np.shape(outputs)[1] if np.ndim(outputs) == 2 and len(outputs) == len(x) else "outputs"
        return caller.checked(outputs, (len(x), count), "real numbers of shape (rows, outputs)")

    return observe


def try_operator(function: BoundFunction, mean: Array, t: float, settings: Array) -> int:
    """Return the number of its outputs for states near ``mean`` (size,)."""
    rows = 7 if len(mean) == 5 else 5  # A square array would hide a transposed one.
    x = mean + np.random.default_rng(0).uniform(0.01, 0.1, (rows, len(mean))) * np.where(mean, abs(mean), 1.0)
    try:
        observe = load_operator(function)
        outputs = observe(x, t, settings)
        of_fewer_rows = observe(x[:0:-1], t, settings)
    except (Exception, SystemExit) as error:
        raise_if_not_installed(error)
        raise OperatorError(explain(error, function)) from None
    is_alike = of_fewer_rows.shape == outputs[:0:-1].shape
    if not (is_alike and np.allclose(of_fewer_rows, outputs[:0:-1], rtol=1e-5, equal_nan=True)):
        raise OperatorError(
            "What it returns for one row depends on the other rows, or on chance. x has a row for each member, so "
            "variable 0 is x[:, 0], and sum and mean need axis=1. It should add no errors of its own."
        )
    return outputs.shape[1]
