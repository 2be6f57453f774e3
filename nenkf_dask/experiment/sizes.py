"""The memory that a run needs, from the shapes of its arrays."""

from nenkf_dask.experiment.system import System
from nenkf_dask.kernels.arrays import padded


def data_bytes(system: System) -> int:
    """One repeat's truth, observations and times."""
    return 8 * system.cycles * (system.model.variables + len(system.observed) + 2)


def filter_bytes(system: System) -> int:
    """One filter's ensemble, and what it hands on: a window's predictions, or its trajectory."""
    model, count, estimator = system.model, len(system.observed), system.estimator
    numbers = (model.variables + model.size) * padded(system.members) + model.size + count
    cycles = estimator.window if estimator else system.cycles
    if estimator:
        numbers += 2 * (cycles + 1) * count * (2 if estimator.diagonal and system.correlation is None else count + 1)
    return 8 * (numbers + 2 * cycles * model.size * ("trajectory" in system.outputs))


def history_bytes(system: System) -> int:
    """What is stored of one run beside its scores."""
    numbers = 2 * system.cycles * system.model.size * ("trajectory" in system.outputs)
    if estimator := system.estimator:
        numbers += (estimator.outer_cycles(system.cycles) + 1) * estimator.filters * len(estimator.parameters)
    return 8 * (numbers + (system.members + 1) * ("rank_histogram" in system.outputs))


def run_bytes(system: System) -> int:
    """All of one run, with the kernels' scratch memory."""
    width, smaller = padded(system.members), min(system.members, len(system.observed))
    scratch = (9 * system.model.variables + 4 * len(system.observed) + 8 * smaller + 3 * width * system.rotate) * width
    return data_bytes(system) + system.filters * filter_bytes(system) + history_bytes(system) + 8 * scratch
