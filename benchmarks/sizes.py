"""A cycle of the ETKF and of the LETKF, from small to large, beside plain NumPy. Both have one core."""

import numpy as np
import plain_numpy
from harness import averaged, batch_maker, main, medians, plan_of, table, timed
from threadpoolctl import threadpool_limits

VARIABLES = (40, 200, 1000, 4000, 20_000)
MEMBERS = (10, 40, 100, 400, 1000)
INFLATION = 1.04
_MOST_CYCLES = 50
_NUMBERS_PER_TIMING = 20_000  # A small ensemble runs for several cycles at a time.
_LONG_SECONDS = 5.0  # A pair that takes longer than this is timed only once.


def seconds_of_both(size: int, members: int, half_width: float | None) -> tuple[float, float]:
    """Of one cycle, ours and plain NumPy's. Both start from our first analysis, and must arrive at the same one."""
    cycles = min(_MOST_CYCLES, max(1, _NUMBERS_PER_TIMING // (size * members)))
    settings = {"grid": None, "cycles": cycles + 1, "spinup": 0, "truth.spinup_time": 5.0, "model.size": size}
    settings["filter"] = {"members": members, "inflation": INFLATION, "initial_spread": 0.3}
    make, data = batch_maker(plan_of("lorenz96-localization", settings | {"filter.localization": half_width}))
    batch = make()
    first_seconds = timed(lambda: batch.advance(0, 1))
    start = batch.states.copy()
    plain_result = []

    def ours() -> float:
        batch.states[...] = start
        return timed(lambda: batch.advance(1, cycles + 1)) / cycles

    def run_plainly(x: np.ndarray) -> None:
        for observations in data.observations[1:]:
            x = plain_numpy.analyse(plain_numpy.forecast(x, batch.system.model.dt), observations, INFLATION, half_width)
        plain_result[:] = [x]

    def plain() -> float:
        x = start.ensembles[0, 0, :size, :members].copy()
        return timed(lambda: run_plainly(x)) / cycles

    rounds = 1 if 2 * first_seconds > _LONG_SECONDS else 3
    seconds = medians({"ours": averaged(ours, 0.1), "plain": averaged(plain, 0.1)}, rounds)
    if not np.allclose(batch.states.ensembles[0, 0, :size, :members], plain_result[0], rtol=0, atol=1e-7):
        raise SystemExit(f"With {size} variables and {members} members, the two do not give the same analysis.")
    return seconds["ours"], seconds["plain"]


def _table(title: str, variables: tuple[int, ...], half_width: float | None) -> None:
    def row(size: int) -> list[str]:
        pairs = [seconds_of_both(size, members, half_width) for members in MEMBERS]
        return [f"{size:,} variables", *(f"{1e3 * ours:.3g} ({plain / ours:.1f})" for ours, plain in pairs)]

    header = ["", *(f"{members:,} members" for members in MEMBERS)]
    with threadpool_limits(1):
        table(f"{title}: ms per cycle (and how many times that plain NumPy takes)", header, list(map(row, variables)))


def etkf() -> None:
    """One analysis of all the variables."""
    _table("ETKF", VARIABLES, None)


def letkf() -> None:
    """An analysis for each variable, from 39 observations."""
    _table("LETKF with a half-width of 10", (40, 1000, 20_000), 10.0)


def wide_letkf() -> None:
    """From 119 and 399 observations. The time is proportional to the variables, so few of them will do."""
    _table("LETKF with a half-width of 30", (400,), 30.0)
    _table("LETKF with a half-width of 100", (400,), 100.0)


if __name__ == "__main__":
    main([etkf, letkf, wide_letkf])
