"""Read a checkpoint of store format 1. It holds the same numbers as today's, in other arrays."""

import numpy as np

from nenkf_dask.arrays import Array

_RENAMED = {
    "belief.alive": "health.alive",
    "belief.strikes": "health.strikes",
    "state.crps": "state.totals.crps",
    "state.ranks": "state.totals.rank_histogram",
    "state.innovation_sums": "state.totals.normalized_innovation",
    "state.wildest": "state.totals.wildest",
    "state.final_spread": "state.totals.final_spread",
}
_COLUMNS_OF_SUMS = ("rmse", "rmse_pooled", "spread", "log_likelihood")


def upgraded_checkpoint(arrays: dict[str, Array]) -> dict[str, Array]:
    """Give a checkpoint today's form. One that already has that form comes back as it is."""
    if "state.sums" not in arrays:  # Only format 1 has this array.
        return arrays
    new = {_RENAMED.get(name, name): array for name, array in arrays.items()}
    sums = new.pop("state.sums")
    for column, score in enumerate(_COLUMNS_OF_SUMS):
        new[f"state.totals.{score}"] = sums[:, column]
    new.setdefault("state.last_cycle", np.zeros(len(sums), np.intp))
    if "belief.sums" in new:
        _upgrade_likelihood_belief(new)
    return new


def _upgrade_likelihood_belief(arrays: dict[str, Array]) -> None:
    """Rearrange the arrays of the likelihood estimator, in place."""
    # Format 1 stacked two matrices, and kept the vector that belongs to each as its last column.
    for name, matrix in zip(("information", "noise"), arrays.pop("belief.sums"), strict=True):
        arrays[f"belief.{name}"] = matrix[:, :-1]
        arrays[f"belief.{name}_times_mean"] = matrix[:, -1:]
    updates_done, updates_planned = arrays.pop("belief.updates")
    arrays["belief.updates_done"] = np.array(updates_done)
    arrays["belief.updates_planned"] = np.array(updates_planned)
    arrays["belief.centre"] = arrays["belief.centre"][:, None]
    arrays["belief.score"] = arrays["belief.score"][:, None]
