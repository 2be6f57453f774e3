"""What the filters of one repeat are given: times, observations, perhaps the truth, and their first ensemble."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from nenkf_dask import streams
from nenkf_dask.arrays import Array
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.experiment.systems.nature import Nature, NatureError
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.methods.calls import explain
from nenkf_dask.models.clock import time_before
from nenkf_dask.models.input_series import with_inputs
from nenkf_dask.noise.exact_sampling import made_exact
from nenkf_dask.observations.measuring import Circumstances, DistributionError, Measuring
from nenkf_dask.streams import Purpose


@dataclass(frozen=True)
class RepeatData:
    steps: Array  # (cycles,): of the forecast model since the cycle before, or since the first ensemble
    times: Array  # (cycles,)
    observations: Array  # (cycles, observations)
    truth: Array | None  # (cycles or more, variables), or None with a user's observations
    error_factors: Array | None = None  # (cycles, observations): each value's error over its column's, if they differ
    fitted_cycles: int | None = None  # of the truth, if a prediction has made that longer

    @classmethod
    def measured(cls, system: System, measurements: Measurements) -> Self:
        used = slice(system.cycles)
        steps = measurements.steps(system.model.dt)[used]
        if system.initial:
            steps[0] = system.initial.steps
        factors = None if measurements.errors is None else np.nan_to_num(measurements.errors[used], nan=1.0)
        times = time_before(system.model.clock, measurements.analysis_times[used], 0)
        return cls(steps, times, _as_the_filter_sees(system, measurements.values[used]), None, factors)

    @classmethod
    def twin(cls, system: System, nature: Nature, truth: Array, repeat: int) -> Self:
        """Observe a nature run, at even intervals or as its pattern says. An operator may raise NatureError."""
        if nature.pattern:
            ones = np.where(np.isnan(nature.pattern.values), np.nan, 1.0)  # Only the file's gaps count.
            data = cls.measured(system, replace(nature.pattern, values=ones))
        else:
            interval = nature.steps * nature.model.dt
            steps = np.full(system.cycles, round(interval / system.model.dt))
            steps[0] = 0
            times = time_before(system.model.clock, np.arange(system.cycles) * interval, 0)
            data = cls(steps, times, np.zeros((1, system.network.count)), None)
        rng = streams.generator(system.seed, repeat, Purpose.OBSERVATION_ERROR)
        predicted = _observed(system, nature, truth[: system.cycles, : system.model.size], data.times)
        if nature.distribution.name in ("gaussian", "lognormal"):
            observations = _with_gaussian_errors(system, nature, data, predicted, rng)
        else:
            observations = _drawn(system, nature, data, predicted, rng)
        observations = _as_the_filter_sees(system, observations)
        is_missing = np.broadcast_to(np.isnan(data.observations), observations.shape).copy()
        is_usable = np.isfinite(observations)
        is_lognormal = nature.distribution.name == "lognormal"
        if is_lognormal and nature.distribution.detection_limit is None:
            is_usable &= predicted > 0
            if system.model.reset:  # Nothing has accumulated by the first time, and 0 has no logarithm.
                is_missing[0] |= predicted[0] == 0
        if not (is_usable | is_missing).all():
            or_else = ", or a value that is not above 0," * is_lognormal
            raise NatureError(f"The operator gave NaN or infinity{or_else} for the nature run.")
        observations = np.where(is_missing, np.nan, observations)
        return replace(data, observations=observations, truth=truth, fitted_cycles=nature.fitted_cycles)

    @cached_property
    def error_scale(self) -> float:
        """An assumed error is small or large beside this, the largest absolute observation over its error's factor."""
        return float(np.nanmax(abs(self.observations) / self.error_factors_at(slice(None)), initial=0.0))

    @cached_property
    def has_empty_times(self) -> bool:
        return bool(np.isnan(self.observations).all(axis=1).any())

    def error_factors_at(self, cycles: int | slice) -> Array | float:
        """The errors that a filter assumes at some cycles are multiplied by these."""
        return 1.0 if self.error_factors is None else self.error_factors[cycles]

    def circumstances(self, system: System, settings: Array, cycle: int) -> Circumstances:
        """Return what the distribution of a cycle's observations depends on, for the filter with these settings."""
        time = float(self.times[cycle])
        scale = settings[system.filter.observation_std.places] * self.error_factors_at(cycle)
        return Circumstances(time, with_inputs(settings, system.model.inputs, time), scale)

    def first_ensemble(self, system: System, repeat: int, inner_filter: int, settings: Array) -> Array:
        """Draw members for the ``settings`` (filters, numbers), as (filters or 1, members, variables)."""
        rng = streams.generator(system.seed, repeat, Purpose.FIRST_ENSEMBLE, inner_filter)
        model = system.model
        members = system.members
        if system.initial is not None:
            ensembles = system.initial.members(_first_draws(system, rng), settings)
        elif system.initial_spread is not None:
            assert self.truth is not None
            ensembles = self.truth[:1, None] + system.initial_spread * _first_draws(system, rng)
        else:
            assert self.truth is not None
            # One state from the later half of each of ``members`` equal stretches keeps them apart, and from the start.
            stretch = (self.fitted_cycles or len(self.truth)) // members
            ensembles = self.truth[None, np.arange(members) * stretch + rng.integers(stretch // 2, stretch, members)]
        if system.has_truth:  # As in the truth, nothing has accumulated yet.
            ensembles[..., list(model.reset)] = 0.0
        if system.filter.bounds:
            system.filter.bounds.clip(ensembles[..., : model.size])
        return ensembles


def _first_draws(system: System, rng: np.random.Generator) -> Array:
    """Draw standard normal numbers (members, variables), which are sampled as the noise is."""
    draws = rng.standard_normal((system.model.variables, system.members)).T
    return made_exact(draws) if system.has_exact_sampling else draws


@np.errstate(all="ignore")  # A twin refuses what is not finite.
def _as_the_filter_sees(system: System, observations: Array) -> Array:
    return np.log(observations) if system.network.is_logarithmic else observations


@np.errstate(all="ignore")
def _with_gaussian_errors(
    system: System, nature: Nature, data: RepeatData, predicted: Array, rng: np.random.Generator
) -> Array:
    """Add errors, which may be correlated, to ``predicted`` (cycles, observations) or else to its logarithm."""
    errors = system.network.errors.draw(rng, system.cycles) * data.error_factors_at(slice(None))
    observations = errors + predicted if nature.distribution.name == "gaussian" else np.exp(errors + np.log(predicted))
    return Measuring(nature.distribution).as_reported(observations)


@np.errstate(all="ignore")
def _drawn(system: System, nature: Nature, data: RepeatData, predicted: Array, rng: np.random.Generator) -> Array:
    """Draw the observations of each cycle from the truth's distribution. What is not finite stays so."""
    measuring = Measuring(nature.distribution)
    observations = np.empty(predicted.shape)
    for cycle, time in enumerate(data.times.tolist()):
        scale = system.network.errors.std * data.error_factors_at(cycle)
        at = Circumstances(time, with_inputs(nature.settings.values, nature.model.inputs, time), scale)
        is_finite = np.isfinite(predicted[cycle])
        try:
            (drawn,) = measuring.draw(np.where(is_finite, predicted[cycle], 1.0)[None], at, rng)
        except DistributionError as error:
            raise NatureError(f"The nature run could not be observed. {error.failure}") from None
        observations[cycle] = np.where(is_finite, drawn, np.nan)
    return observations


def _observed(system: System, nature: Nature, truth: Array, times: Array) -> Array:
    """Return the truth (cycles, size) through the operator, which has the truth's parameters."""
    network = replace(system.network, function=nature.operator, inputs=nature.model.inputs, is_logarithmic=False)
    observe = network.observer()
    if nature.operator is None:  # Only a user's operator depends on the time.
        return observe(truth, 0.0, nature.settings.values)
    try:
        rows = [observe(x[None], t, nature.settings.values) for x, t in zip(truth, times.tolist(), strict=True)]
    except (Exception, SystemExit) as error:
        raise NatureError(f"The operator failed on the nature run: {explain(error, nature.operator)}") from None
    return np.concatenate(rows)
