"""A *system*: all that a worker needs to run an experiment's filters, but for the data and the settings vectors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.catalogue import SCORES
from nenkf_dask.experiment.document.fields import FieldLabels
from nenkf_dask.experiment.systems.initial import FirstEnsemble
from nenkf_dask.experiment.systems.inner_filter import InnerFilter
from nenkf_dask.experiment.systems.model_tables import noise_fault
from nenkf_dask.experiment.systems.network import ObservingNetwork
from nenkf_dask.experiment.systems.outer_filter import OuterFilter
from nenkf_dask.experiment.systems.prediction import BoundPrediction, Scenario
from nenkf_dask.experiment.systems.static_source import FreeRun, GivenStates
from nenkf_dask.experiment.systems.strategy import BoundStrategy
from nenkf_dask.experiment.systems.unknowns import Unknowns
from nenkf_dask.methods.calls import StandInRule
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.noise.interface import BoundNoise
from nenkf_dask.observations.errors import ObservationErrors
from nenkf_dask.observations.measuring import BoundDistribution
from nenkf_dask.scores.forecasts import Leads
from nenkf_dask.scores.interface import Score, Sizes


@dataclass(frozen=True)
class System:
    """A model with its noise, an observing network, a filter, and perhaps an outer filter or a strategy."""

    seed: int
    cycles: int
    spinup: int
    model: BoundModel
    noise: BoundNoise | None
    network: ObservingNetwork
    distribution: BoundDistribution
    filter: InnerFilter
    static: GivenStates | FreeRun | None  # the source of the filter's static states, if it has any
    estimator: OuterFilter | None
    strategy: BoundStrategy | None
    has_truth: bool  # whether this is a twin experiment
    initial: FirstEnsemble | None  # None in a twin experiment whose members start from its truth
    initial_spread: float | None  # of a twin's first ensemble; with none, its members are far-apart true states
    score_names: tuple[str, ...]
    keeps_trajectory: bool
    active: Array | None  # (size,): which variables space.mask leaves to be updated and scored, or None for all
    field_labels: FieldLabels
    compiled: bool  # whether kernels may run
    leads: Leads | None = None  # of the forecasts that are scored
    variable_names: tuple[str, ...] = ()

    @property
    def members(self) -> int:
        return self.filter.members

    @property
    def has_exact_sampling(self) -> bool:
        return self.noise is not None and self.noise.is_exact

    @property
    def filters(self) -> int:
        """So many filters of one run exist side by side."""
        return self.estimator.filters if self.estimator else 1

    @property
    def unknowns(self) -> Unknowns | None:
        """This is what is estimated, by either kind of method."""
        return self.estimator or self.strategy

    @property
    def prediction(self) -> BoundPrediction | None:
        return self.strategy if isinstance(self.strategy, BoundPrediction) else None

    @property
    def observed_cycles(self) -> int:
        """A prediction's further cycles have no analysis."""
        return self.prediction.record.cycles if self.prediction else self.cycles

    @property
    def analysed_columns(self) -> int:
        """An analysis updates so many of an ensemble's columns: the variables, and then perhaps their noise."""
        return self.model.variables + (self.model.size if self.filter.update_noise else 0)

    @property
    def filter_cycles(self) -> int:
        """This measures the work of one run. For a strategy it is only a guess."""
        return self.cycles * (self.strategy.budget.expected_runs if self.strategy else self.filters)

    @property
    def sizes(self) -> Sizes:
        scored = self.model.size if self.active is None else int(self.active.sum())
        leads = len(self.leads.cycles) if self.leads else 0
        return Sizes(self.members, scored, self.network.count, self.cycles, len(self.field_labels), leads)

    @property
    def scored_variables(self) -> slice | Array:
        """This index picks the variables that the scores cover from a state."""
        return slice(self.model.size) if self.active is None else np.flatnonzero(self.active)

    @property
    def masked_variables(self) -> Array:
        """This index picks the variables that are never updated."""
        return np.zeros(0, int) if self.active is None else np.flatnonzero(~self.active)

    @property
    def scores(self) -> list[Score]:
        return [SCORES[name] for name in self.score_names]

    @property
    def score_outputs(self) -> list[str]:
        """These stored variables may rank its runs."""
        outputs = [output.name for score in self.scores for output in score.outputs]
        return outputs + [output.name for output in (self.strategy.outputs if self.strategy else ())]

    @property
    def labels(self) -> dict[str, Sequence[int | str]]:
        """These are the labels of the dimensions along which a score has elements."""
        return {"lead": list(self.leads.cycles) if self.leads else [], "field": self.field_labels}

    @property
    def plain_scores(self) -> list[str]:
        """These outputs are single numbers that every run has, and so are what a strategy is told."""
        if self.prediction:  # It has no scores, and is told arrays.
            return list(self.prediction.extent.shapes())
        return [output.name for score in self._always_scored for output in score.outputs if not output.dimensions]

    @property
    def _always_scored(self) -> list[Score]:
        """A particle filter's other scores would take longer than the filter does."""
        if self.filter.resamples:
            return [SCORES["log_likelihood"]]
        return [score for score in self.scores if score.always and not score.is_by_field]

    def without_outputs(self) -> "System":
        if self.prediction:
            return self
        needed = tuple(score.name for score in self._always_scored)
        return replace(self, score_names=needed, keeps_trajectory=False)

    def enlarged(self, factor: int) -> "System":
        """Return the same system with ``factor`` times the members."""
        initial = self.initial
        if initial and initial.given is not None:  # A file has no further members, so each of its own is repeated.
            mean = initial.given.mean(axis=0)
            keeps_covariance = math.sqrt((factor * self.members - 1) / (factor * (self.members - 1)))
            initial = replace(initial, given=mean + keeps_covariance * np.tile(initial.given - mean, (factor, 1)))
        return replace(self, filter=replace(self.filter, members=factor * self.members), initial=initial)

    def with_stand_ins(self, rule: StandInRule) -> "System":
        """Return the same system with this rule for compiling its model and its operator."""
        model = replace(self.model, function=replace(self.model.function, stand_in=rule))
        operator = self.network.function and replace(self.network.function, stand_in=rule)
        return replace(self, model=model, network=replace(self.network, function=operator))

    def in_scenario(self, scenario: Scenario) -> "System":
        """Return the system of a prediction's forecast."""
        system = replace(
            self,
            model=scenario.model,
            noise=scenario.noise,
            network=scenario.network,
            distribution=scenario.distribution,
            filter=scenario.filter,
        )
        return system.with_stand_ins(self.model.function.stand_in)

    def noise_faults(self, settings: Array) -> list[str]:
        """Say for each row of ``settings`` (runs, numbers) why no covariance matrix has its noise, or else nothing."""
        noise = self.noise
        return [noise_fault(noise, row[noise.function.places]) if noise else "" for row in settings]

    @property
    def predicts_matrices(self) -> bool:
        """Tell whether the outer filter gets ``H P Hᵀ + R`` as a matrix, and not as its diagonal."""
        if self.estimator is None:
            return False
        return not self.estimator.diagonal or self.network.errors.correlation is not None

    def assumed_errors(self, settings: Array, factors: Array | float = 1.0) -> ObservationErrors:
        """Return the errors that the filter with this settings vector assumes, times each value's own factor."""
        std = settings[self.filter.observation_std.places] * factors
        return ObservationErrors(std, self.network.errors.correlation)
