"""Set up a prediction: the strategy that takes the place of the fit's estimate, its smoother, and its scenario."""

import math
from dataclasses import dataclass, replace

from nenkf_dask.arrays import Array, ArrayRecord
from nenkf_dask.experiment.systems.inner_filter import InnerFilter
from nenkf_dask.experiment.systems.network import ObservingNetwork
from nenkf_dask.experiment.systems.strategy import BoundStrategy
from nenkf_dask.methods.declarations import Output
from nenkf_dask.models.interface import BoundModel
from nenkf_dask.noise.interface import BoundNoise
from nenkf_dask.observations.measuring import BoundDistribution
from nenkf_dask.prediction import strategy
from nenkf_dask.prediction.ancestors import Ancestors
from nenkf_dask.prediction.fixed_lag import FixedLag
from nenkf_dask.prediction.interface import Record, Smoother
from nenkf_dask.prediction.rts import RauchTungStriebel
from nenkf_dask.prediction.strategy import PREDICTION, Extent
from nenkf_dask.strategies.interface import Conclusion, Scores, Strategy

# By the names that a store has. With "none", the fixed lag has a window of one state.
SMOOTHERS: dict[str, type[Smoother]] = {
    "rts": RauchTungStriebel,
    "fixed-lag": FixedLag,
    "ancestors": Ancestors,
    "none": FixedLag,
}


@dataclass(frozen=True)
class Scenario:
    """These parts of a system hold during the forecast. They have a settings vector of their own."""

    model: BoundModel
    noise: BoundNoise | None
    network: ObservingNetwork
    distribution: BoundDistribution
    filter: InnerFilter
    values: Array  # (numbers,)
    places: Array  # in that vector, of all that the scenario leaves as it was fitted
    fitted_places: Array  # of the same numbers in the fit's vector

    def settings(self, fitted: Array) -> Array:
        """Turn a settings vector of the fit into one of the scenario."""
        settings = self.values.copy()
        settings[self.places] = fitted[self.fitted_places]
        return settings


@dataclass(frozen=True)
class BoundPrediction(BoundStrategy):
    """Its parameters are those of the fit. A sweep and a single filter have none."""

    extent: Extent
    smoother: type[Smoother]
    record: Record
    scenario: Scenario | None
    has_truth: bool

    @property
    def method(self) -> Strategy:
        return PREDICTION

    @property
    def outputs(self) -> tuple[Output, ...]:
        outputs = list(PREDICTION.outputs)
        if self.extent.paths:
            outputs.append(strategy.PATHS)
        if self.smoother is Ancestors:
            outputs.append(strategy.EFFECTIVE_ANCESTORS)
        if self.has_truth:
            outputs += strategy.OF_A_TWIN
        return tuple(outputs)

    @property
    def numbers_handed_on(self) -> int:
        """Each run hands on so many numbers for the mixture."""
        return sum(map(math.prod, self.extent.shapes().values()))

    @property
    def numbers_of_smoother(self) -> int:
        return sum(map(math.prod, self.smoother.shapes(self.record).values()))

    def tell(self, repeat: int, state: ArrayRecord, scores: Scores, generation: int) -> Conclusion:
        """Its answer is no estimate, and no further filter runs after it."""
        return PREDICTION.tell(replace(self.problem, repeat=repeat), state, scores)
