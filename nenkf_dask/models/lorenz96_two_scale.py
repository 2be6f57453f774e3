"""The two-scale model of Lorenz (1996), which is the truth of Scheffler, Ruiz and Pulido's harder experiments.

    dx[n]/dt = (x[n+1] - x[n-2]) x[n-1] - x[n] + F - (h c / b) Σ_{m in n} y[m]
    dy[m]/dt = c b (y[m-1] - y[m+2]) y[m+1] - c y[m] + (h c / b) x[n(m)]

The state is the ``size`` slow variables x, and then one ring of ``size * fast`` fast ones y. A *coupled* step moves
them together. With ``fast_dt`` and ``fast_steps`` the step is *split*:

1. Move x by one step of ``dt``, with y held.
2. Move y by ``fast_steps`` steps of ``fast_dt``, with x held at its value from before step 1.

The fast steps need not add up to ``dt``. Those that match the paper's results do not: see
``docs/background/reproduction.md``.
"""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError
from nenkf_dask.methods.declarations import POSITIVE, Interval, Option, Setting
from nenkf_dask.models.integrators import runge_kutta
from nenkf_dask.models.interface import Model, ModelTable
from nenkf_dask.models.lorenz96 import unforced_tendency

OBSERVATION_INTERVAL = 0.05  # time units, as in the paper

_SPLIT_EXAMPLE = "dt = 0.005, fast_dt = 0.001 and fast_steps = 4"


def slow_forcing(y: Array, fast: int, forcing: float, h: float, b: float, c: float) -> Array:
    """Say what drives each slow variable, ``F - (h c / b) Σ y``, from the fast ones (rows, size * fast)."""
    return forcing - h * c / b * y.reshape(len(y), -1, fast).sum(axis=2)


def step(
    state: Array,
    noise: Array,
    t: float,
    dt: float,
    forcing: float,
    h: float,
    b: float,
    c: float,
    fast: int,
    fast_dt: float | None = None,
    fast_steps: int = 0,
) -> Array:
    """Take one step of states (rows, size * (1 + fast)). The noise is not used."""
    size = state.shape[1] // (1 + fast)

    def slow_tendency(x: Array, y: Array) -> Array:
        return unforced_tendency(x) + slow_forcing(y, fast, forcing, h, b, c)

    def fast_tendency(x: Array, y: Array) -> Array:
        advection = (np.roll(y, 1, axis=1) - np.roll(y, -2, axis=1)) * np.roll(y, -1, axis=1)
        return c * b * advection - c * y + h * c / b * np.repeat(x, fast, axis=1)

    def coupled_tendency(state: Array) -> Array:
        x, y = np.hsplit(state, [size])
        return np.hstack([slow_tendency(x, y), fast_tendency(x, y)])

    if fast_dt is None:
        return runge_kutta(coupled_tendency, state, dt)
    old_x, old_y = np.hsplit(state, [size])
    x = runge_kutta(lambda x: slow_tendency(x, old_y), old_x, dt)
    y = old_y
    for _ in range(fast_steps):
        y = runge_kutta(lambda y: fast_tendency(old_x, y), y, fast_dt)
    return np.hstack([x, y])


def steps_in_interval(dt: float) -> int:
    return max(1, round(min(OBSERVATION_INTERVAL / dt, 1e18)))


def _check_split(table: ModelTable, path: str) -> None:
    missing = [key for key in ("fast_dt", "fast_steps") if key not in table]
    if len(missing) == 2:
        return
    if missing:
        raise InputError(
            f"{path}.{missing[0]} is missing. Split steps need both fast_dt and fast_steps, as in {_SPLIT_EXAMPLE}. "
            "For coupled steps, give neither.",
            key=f"{path}.{missing[0]}",
        )
    dt = table["dt"]
    if table["fast_dt"] > dt:
        raise InputError(
            f"{path}.fast_dt should be at most the slow step, {path}.dt = {dt:g}, not {table['fast_dt']:g}. "
            f"An example is {_SPLIT_EXAMPLE}.",
            key=f"{path}.fast_dt",
        )
    # A mismatch is allowed, since it is what the option is for. One this large comes from leaving dt at its default.
    fast_time = table["fast_steps"] * table["fast_dt"]
    if fast_time > 2 * dt:
        raise InputError(
            f"{path}.fast_steps * {path}.fast_dt = {fast_time:g} is over twice the slow step, {path}.dt = {dt:g}, so "
            f"the fast variables would run far ahead. Raise {path}.dt or take fewer fast steps, as in {_SPLIT_EXAMPLE}."
        )


TWO_SCALE = Model(
    name="lorenz96-two-scale",
    step=step,
    size=8,
    dt=0.001,
    spinup_time=1460.0,
    steps_between_observations=lambda table: steps_in_interval(table["dt"]) if "fast_dt" in table else 50,
    takes_noise=False,
    variables=lambda table: table["size"] * (1 + table["fast"]),
    check=_check_split,
    settings=(
        Setting("forcing", default=20.0),
        Setting("h", default=1.0),
        Setting("b", POSITIVE, default=10.0),
        Setting("c", default=10.0),
    ),
    options=(
        Option("fast", int, Interval(lower=2, closed_below=True), default=32),
        Option("fast_dt", float, POSITIVE),
        Option("fast_steps", int, Interval(1, 10_000, closed_below=True, closed_above=True)),
    ),
)
