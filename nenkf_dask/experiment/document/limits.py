"""The largest experiment that is accepted. A slip such as ``step = 1e-9`` is refused before it fills the memory."""

from decimal import Decimal

from nenkf_dask.errors import InputError

RUNS = 5_000_000  # grid points times repeats
VARIANTS = 20_000  # combinations of the swept settings that are not continuous, such as filter.members
MEMBERS = 10_000  # of one ensemble
FILTERS = 1_000  # the inner filters of a nested estimate
SIZE = 1_000_000  # the variables of a model
CYCLES = 100_000_000
STEPS = 10**10  # the model steps of a nature run
TIMEOUT = 10**7  # the seconds for one forecast
DECLARED_BYTES = 2**28
RUN_BYTES = 8 * 2**30  # the memory of one run
STORE_BYTES = 2**40


def require_runs(points: int, repeats: int) -> None:
    if points * repeats > RUNS:
        raise InputError(
            f"The sweep has {Decimal(points):,.9g} points and {repeats:,} repeats, over the limit of {RUNS:,} "
            "runs. Take fewer points or fewer repeats, or split it into several experiments."
        )


def in_bytes(size: float) -> str:
    """Return a size as people say it: ``3.2 MB``."""
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:  # From there on, three digits would round to 1000.
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
