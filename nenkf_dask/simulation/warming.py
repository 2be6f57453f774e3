"""Fill the cache of compiled kernels, by running a few cycles of small experiments that use every one of them."""

from typing import Any

import numpy as np

from nenkf_dask.experiment.document.experiment import Experiment
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.simulation.batch import Batch
from nenkf_dask.simulation.nature_run import run_nature
from nenkf_dask.simulation.repeat_data import RepeatData

_BASE: dict[str, Any] = {
    "cycles": 2,
    "model": {"name": "lorenz96-truncated"},
    "noise": {"sigma": 2.0},
    "truth": {"spinup_time": 0.1},
    "filter": {"initial_spread": 1.0},
}
_VARIATIONS: list[dict[str, Any]] = [
    {},  # the nature run and the whole cycle
    {"filter.localization": 2.0},  # the whole cycle of the LETKF
    {"filter.method": "enkf"},  # the forecast alone
    {"model.name": "kuramoto-sivashinsky"},  # the noise alone, for a model in Python
    # single steps, and patches
    {"noise.structure": "gaussian", "noise.length": 1.0, "filter.localization": 2.0, "filter.patch": 2},
]


def compile_kernels() -> None:
    """Compile the kernels that serve every model. A model's own step is compiled later, in a second or two."""
    for settings in _VARIATIONS:
        _run_briefly(checked_plan(Experiment(**_BASE).with_settings(settings)))


def _run_briefly(plan: Plan) -> None:
    (variant,) = plan.variants
    assert variant.nature is not None
    data = RepeatData.twin(variant.system, variant.nature, run_nature(variant.nature, 0), 0)
    two_filters = np.tile(variant.settings.values, (2, 1))
    Batch(variant.system, {0: data}, two_filters).advance(0, variant.system.cycles)
