"""A prediction as a strategy of one generation: a smoother and a forecast for each draw of θ, and then their mixture.

Each run has random numbers of its own. The first has those of the fit, so with one setting it is the fitted filter.
"""

import math
from dataclasses import dataclass

import numpy as np

from nenkf_dask.arrays import Array, ArrayRecord, named_under
from nenkf_dask.estimators.interface import ESTIMATE_OUTPUTS, FAILED_FILTERS
from nenkf_dask.methods.declarations import Output
from nenkf_dask.prediction.mixture import QUANTILES, Marginals, mixed
from nenkf_dask.strategies.interface import Budget, Conclusion, Problem, Request, Scores, Strategy

_POOLED_VALUES = 4000  # A quantile of so many has a random error of at most 0.03 standard deviations.
_FEWEST_VALUES = 200
_DRAWN_NUMBERS = 2**22  # With very many columns, fewer new observations are drawn at each time.
_POOLED_NUMBERS = 2**25  # Where the runs' samples would hold more, each is made smaller.


@dataclass(frozen=True)
class Extent:
    """This says how much a prediction runs and keeps."""

    draws: int  # of the parameters
    members: int
    times: int
    size: int
    columns: int  # of the observations
    paths: int

    @property
    def runs(self) -> int:
        """Where the paths outnumber all the members, further runs add paths and nothing else."""
        return max(self.draws, math.ceil(self.paths / self.members))

    @property
    def paths_per_run(self) -> int:
        return math.ceil(self.paths / self.runs)

    @property
    def new_observations(self) -> int:
        """Each run draws so many at each time, equally many for each member."""
        pooled = min(_POOLED_VALUES, max(_FEWEST_VALUES, _DRAWN_NUMBERS // self.columns))
        return self.members * math.ceil(pooled / (self.draws * self.members))

    @property
    def levels(self) -> int:
        """Each run hands on so many values of each variable at each time."""
        if self.draws == 1:
            return len(QUANTILES)
        room = _POOLED_NUMBERS // (self.draws * self.times * (self.size + self.columns))
        return max(1, min(math.ceil(_POOLED_VALUES / self.draws), room))

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each array that one run hands on."""
        shapes: dict[str, tuple[int, ...]] = {}
        for prefix, count in (("state.", self.size), ("observed.", self.columns)):
            shapes[f"{prefix}mean"] = (self.times, count)
            shapes[f"{prefix}variance"] = (self.times, count)
            shapes[f"{prefix}sample"] = (self.times, self.levels, count)
        shapes["paths"] = (self.paths_per_run, self.times, self.size)
        shapes["effective_ancestors"] = (self.times,)
        shapes["variance_ratio"] = ()
        return shapes


@dataclass(frozen=True)
class Draws(ArrayRecord):
    theta: Array  # (runs, parameters), in the parameters' own units


def start(problem: Problem) -> Draws:
    extent: Extent = problem.options["extent"]
    theta = problem.options["theta"][problem.repeat]
    return Draws(theta[np.arange(extent.runs) % extent.draws])


def ask(problem: Problem, draws: Draws) -> Request:
    return Request(draws.theta, streams=np.arange(len(draws.theta)))


def tell(problem: Problem, draws: Draws, scores: Scores) -> Conclusion:
    """Mix the runs. One that was lost counts for the times that it had finished."""
    extent: Extent = problem.options["extent"]
    own = {name: values[: extent.draws] for name, values in scores.items()}
    is_alive = np.asarray(np.isfinite(own["state.mean"]).all(axis=-1))  # (draws, times)
    answer = {"lost_draws": np.sum(~is_alive, axis=0), "variance_ratio": np.fmax.reduce(own["variance_ratio"])}
    for name in ("state", "observed"):
        mean, std, quantiles = mixed(Marginals.from_arrays(named_under(f"{name}.", own)), is_alive)
        answer |= {f"{name}_mean": mean, f"{name}_std": std, f"{name}_quantile": quantiles}
    if np.isfinite(own["effective_ancestors"]).any():
        # Each run has an equal weight, however few its ancestors are.
        squared_shares = np.nansum(1 / own["effective_ancestors"], axis=0)
        unknown = np.full(extent.times, np.nan)
        runs = is_alive.sum(axis=0)
        answer["effective_ancestors"] = np.divide(runs**2, squared_shares, out=unknown, where=squared_shares > 0)
    if extent.paths:
        answer["paths"] = _chosen_paths(scores["paths"], extent.paths, problem.generator(0))
    return Conclusion(answer=answer)


def _chosen_paths(paths: Array, count: int, rng: np.random.Generator) -> Array:
    """Take (count, times, size) from (runs, paths of a run, times, size), from each run in turn in a random order."""
    order = rng.permutation(len(paths))
    numbers = np.arange(count)
    return paths[order[numbers % len(paths)], numbers // len(paths)]


def budget(problem: Problem) -> Budget:
    runs = problem.options["extent"].runs
    return Budget(runs_per_generation=runs, generations=1, expected_runs=runs)


_NEW = "a new observation, with its error"
PATHS = Output("paths", "whole trajectories", ("path", "time", "variable"))
EFFECTIVE_ANCESTORS = Output("effective_ancestors", "effective number of distinct particles behind a state", ("time",))
OF_A_TWIN = (
    Output("truth", "true state", ("time", "variable")),
    Output("twin_observations", "observations of the truth, which the forecast has not seen", ("time", "column")),
)

PREDICTION = Strategy(
    name="prediction",
    state_type=Draws,
    start=start,
    ask=ask,
    tell=tell,
    budget=budget,
    outputs=(
        Output("state_mean", "mean of the state", ("time", "variable")),
        Output("state_std", "standard deviation of the state", ("time", "variable")),
        Output("state_quantile", "quantile of the state", ("quantile", "time", "variable")),
        Output("observed_mean", f"mean of {_NEW}", ("time", "column")),
        Output("observed_std", f"standard deviation of {_NEW}", ("time", "column")),
        Output("observed_quantile", f"quantile of {_NEW}", ("quantile", "time", "column")),
        Output("lost_draws", "draws whose run diverged or failed, and that are left out", ("time",), np.int32),
        Output("variance_ratio", "a filter's own last analysis variance, over that of its members"),
        *(output for output in ESTIMATE_OUTPUTS if output.name == FAILED_FILTERS),
    ),
)
