"""A *system*: all that a worker needs to run an experiment's filters, but for the data and the settings vectors."""

from dataclasses import dataclass

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.catalogue import SCORES
from nenkf_dask.experiment.systems.initial import FirstEnsemble
from nenkf_dask.experiment.systems.inner_filter import InnerFilter
from nenkf_dask.experiment.systems.network import ObservingNetwork
from nenkf_dask.experiment.systems.outer_filter import OuterFilter
from nenkf_dask.experiment.systems.sampler import Sampler
from nenkf_dask.experiment.systems.unknowns import Unknowns
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.noise.interface import BoundNoise
from nenkf_dask.observations.errors import ObservationErrors
from nenkf_dask.scores.interface import Score, Sizes


@dataclass(frozen=True)
class System:
    """A model with its noise, an observing network, a filter, and perhaps an outer filter or a sampler."""

    seed: int
    cycles: int
    spinup: int
    model: BoundModel
    noise: BoundNoise | None
    network: ObservingNetwork
    filter: InnerFilter
    estimator: OuterFilter | None
    sampler: Sampler | None
    has_truth: bool  # whether this is a twin experiment
    initial: FirstEnsemble | None  # None in a twin experiment whose members start from its truth
    initial_spread: float | None  # of a twin's first ensemble; with none, its members are far-apart true states
    score_names: tuple[str, ...]
    keeps_trajectory: bool
    active: Array | None  # (size,): which variables space.mask leaves to be updated and scored, or None for all
    compiled: bool  # whether kernels may run

    @property
    def members(self) -> int:
        """Of one filter."""
        return self.filter.members

    @property
    def filters(self) -> int:
        """The filters of one run that exist side by side."""
        return self.estimator.filters if self.estimator else 1

    @property
    def unknowns(self) -> Unknowns | None:
        """What is estimated, by either kind of method."""
        return self.estimator or self.sampler

    @property
    def filter_cycles(self) -> int:
        """The work of one run. For a posterior it is only a guess."""
        return self.cycles * (self.sampler.expected_runs if self.sampler else self.filters)

    @property
    def sizes(self) -> Sizes:
        """Of its ensemble and its observations."""
        scored = self.model.size if self.active is None else int(self.active.sum())
        return Sizes(self.members, scored, self.network.count, self.cycles)

    @property
    def scores(self) -> list[Score]:
        """The declarations of its scores."""
        return [SCORES[name] for name in self.score_names]

    @property
    def predicts_matrices(self) -> bool:
        """Whether the inner filters hand ``H P Hᵀ + R`` to the outer filter as a matrix, and not as its diagonal."""
        if self.estimator is None:
            return False
        return not self.estimator.diagonal or self.network.errors.correlation is not None

    def assumed_errors(self, settings: Array, factors: Array | float = 1.0) -> ObservationErrors:
        """The observation errors that the filter with this settings vector assumes, times each value's own factor."""
        std = settings[self.filter.observation_std.places] * factors
        return ObservationErrors(std, self.network.errors.correlation)
