"""The memory that a run needs, from the shapes of its arrays."""

import math

from nenkf_dask.compiled.layout import padded
from nenkf_dask.experiment.systems.prediction import BoundPrediction
from nenkf_dask.experiment.systems.static_source import FreeRun
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.prediction.fixed_lag import FixedLag
from nenkf_dask.prediction.mixture import QUANTILES

_FLOAT_BYTES = 8
_COPIES_OF_A_STATE = 12  # A strategy's state is copied for its checkpoint, its messages and its arithmetic.
_COPIES_OF_A_PREDICTION = 3  # The same goes for what its runs keep and hand on.
_COPIES_OF_THE_PAST = 4  # that an analysis makes of a fixed lag's states
_COPIES_OF_STATIC_STATES = 8  # that one analysis makes, of them and of their predicted observations


def data_bytes(system: System) -> int:
    """Return one repeat's truth, observations, times and counts of steps."""
    per_observation = 2 if system.network.has_error_factors else 1
    return _FLOAT_BYTES * system.cycles * (system.model.variables + per_observation * system.network.count + 2)


def ensemble_bytes(system: System) -> int:
    """Return one filter's members, and the static states or the past states that it keeps beside them."""
    numbers = (system.model.variables + system.model.size) * padded(system.members)
    if isinstance(system.static, FreeRun):
        numbers += system.static.count * system.model.variables
    if system.prediction:
        numbers += system.prediction.numbers_of_smoother + system.prediction.numbers_handed_on
    return _FLOAT_BYTES * numbers


def filter_bytes(system: System) -> int:
    """Return one filter's ensemble and settings, and what it hands on: a window's predictions, or its trajectory."""
    model = system.model
    observations = system.network.count
    numbers = model.size + observations
    if system.has_exact_sampling:  # the shift of its draws
        numbers += model.size * padded(system.members)
    side_runs = sum(score.terms is None for score in system.scores)  # Each has an ensemble of its own.
    cycles = system.estimator.window if system.estimator else system.cycles
    if system.estimator:
        per_observation = observations + 1 if system.predicts_matrices else 2
        numbers += 2 * (cycles + 1) * observations * per_observation  # The barrier has a copy.
    if system.keeps_trajectory:
        numbers += 2 * cycles * model.size
    return (1 + side_runs) * ensemble_bytes(system) + _FLOAT_BYTES * numbers


def stored_bytes(system: System) -> int:
    numbers = 1 + sum(math.prod(score.total_shape(system.sizes)) for score in system.scores)
    if system.keeps_trajectory:
        numbers += 2 * system.cycles * system.model.size
    if estimator := system.estimator:
        theta = (estimator.outer_cycles + 1) * estimator.filters
        numbers += (theta + 2) * len(estimator.parameters)
    if prediction := system.prediction:
        extent = prediction.extent
        per_time = (3 + len(QUANTILES)) * (extent.size + extent.columns) + extent.paths * extent.size
        numbers += extent.times * per_time
    elif strategy := system.strategy:
        numbers += 2 * (strategy.budget.draws + strategy.budget.generations + 2) * len(strategy.parameters)
    return _FLOAT_BYTES * numbers


def _scratch_of(prediction: BoundPrediction) -> int:
    """Count the numbers of a prediction beside its filter's: the runs' results, and what an analysis works on."""
    extent = prediction.extent
    record = prediction.record
    kept = extent.runs * prediction.numbers_handed_on + prediction.numbers_of_smoother
    analysed = record.members * record.window * record.size if prediction.smoother is FixedLag else 0
    return _COPIES_OF_A_PREDICTION * (kept + extent.new_observations * extent.columns) + _COPIES_OF_THE_PAST * analysed


def run_bytes(system: System) -> int:
    width = padded(system.members)
    observations = system.network.count
    scratch_rows = 9 * system.model.variables + 4 * observations + 8 * min(system.members, observations)
    if system.filter.rotate:
        scratch_rows += 3 * width
    scratch = _FLOAT_BYTES * scratch_rows * width
    if system.static:
        columns = system.model.variables + observations + system.filter.update_noise * system.model.size
        scratch += _FLOAT_BYTES * _COPIES_OF_STATIC_STATES * (system.static.count + system.members) * columns
    if prediction := system.prediction:
        scratch += _FLOAT_BYTES * _scratch_of(prediction)
    elif strategy := system.strategy:
        numbers_per_run = len(strategy.parameters) + 2  # its θ, its score and its weight
        scratch += _FLOAT_BYTES * _COPIES_OF_A_STATE * strategy.budget.expected_runs * numbers_per_run
    return data_bytes(system) + system.filters * filter_bytes(system) + stored_bytes(system) + scratch
