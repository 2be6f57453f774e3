"""All that filters need in order to go on, as named arrays, and the scores that follow from it."""

import math

import numpy as np

from nenkf_dask.experiment.system import System
from nenkf_dask.kernels.arrays import Array, aligned_zeros, padded
from nenkf_dask.models.settings import ERROR, LOG_LIKELIHOOD, RUNNING, SPREAD, SQUARED_ERROR, SUMS

State = dict[str, Array]


def empty_state(system: System, repeats: int, filters: int) -> State:
    """Before the first cycle, and with no members yet."""
    model, members = system.model, system.members
    return {
        "ensembles": aligned_zeros(repeats, filters, model.variables + model.size, padded(members)),
        "status": np.zeros((repeats, filters), np.int8),
        "reason": np.full((repeats, filters), "", object),
        "sums": np.zeros((repeats, filters, SUMS)),
        "crps": np.zeros((repeats, filters, 2)),  # its sum, and the number of terms
        "ranks": np.zeros((repeats, filters, (members + 1) * ("rank_histogram" in system.outputs))),
    }


def scores(system: System, state: State) -> dict[str, Array]:
    """Each filter's scores after the last cycle; NaN for those that did not get there."""
    sums, cycles = state["sums"], system.cycles - system.spinup
    truth = math.nan if system.initial is not None else 1.0
    with np.errstate(all="ignore"):
        results = {
            "rmse": truth * sums[..., ERROR] / cycles,
            "rmse_pooled": truth * np.sqrt(sums[..., SQUARED_ERROR] / cycles),
            "spread": sums[..., SPREAD] / cycles,
            "log_likelihood": sums[..., LOG_LIKELIHOOD].copy(),
            "crps": state["crps"][..., 0] / state["crps"][..., 1],
            "rank_histogram": state["ranks"].copy(),
        }
    for name in {"crps", "rank_histogram"} - system.outputs:
        del results[name]
    for values in results.values():
        values[state["status"] != RUNNING] = math.nan
    return results
