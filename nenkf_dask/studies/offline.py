"""The paper's offline diagnostic: fit the truncated model's forcing to a two-scale run, and study what is left.

The two-scale model forces each slow variable by ``U = F - (h c / b) Σ y``. Least squares gives ``U ≈ a0 + a1 x``, and
the covariance of the residuals is the model error that noise would have to stand for. Only the mean of ``v vᵀ`` is
kept, where ``v = (1, x, U)``, so the memory does not grow with the run.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError, RunError
from nenkf_dask.experiment.document.experiment import Experiment
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.experiment.planning.trial import checked_plan
from nenkf_dask.experiment.sweep.axis import is_number
from nenkf_dask.experiment.systems.nature import NatureError
from nenkf_dask.models.lorenz96_two_scale import TWO_SCALE, slow_forcing, steps_in_interval
from nenkf_dask.simulation.nature_run import NatureRun
from nenkf_dask.store.offline import holds_fit, write_fit

_STRETCHES = 20  # The run is cut into so many, and the spread of their fits gives the standard errors.
_SAMPLES_AT_ONCE = 500


@dataclass(frozen=True)
class _Fit:
    """The line ``U ≈ a0 + a1 x``, and the covariance of its residuals. The fields are named as in the store."""

    a0: Array  # ()
    a1: Array  # ()
    covariance: Array  # (size // 2 + 1,): by the distance around the ring
    covariance_matrix: Array  # (size, size)


class OfflineFit:
    """A checked request for a fit over ``time`` time units.

    ``settings`` may hold ``seed``, ``truth.spinup_time`` and the model's paths.
    """

    def __init__(self, time: float, settings: Mapping[str, Any]) -> None:
        for path in settings:
            is_parameter = path.startswith("model.") and path != "model.name"
            if not is_parameter and path not in ("seed", "truth.spinup_time"):
                raise InputError(
                    f"{path} has no effect on the offline fit. It takes seed and model.*, such as model.h.", key=path
                )
        if not (is_number(time) and 1 <= time < math.inf):
            raise InputError(f"--time should be at least 1 time unit, not {time}.")
        experiment = Experiment(model={"name": TWO_SCALE.name}, filter={"initial_spread": 1.0}).with_settings(settings)
        resolved = checked_plan(experiment).resolved
        self._model = resolved["model"]
        every = steps_in_interval(self._model["dt"])
        interval = every * self._model["dt"]  # between two samples
        self._samples_per_stretch = math.ceil(time / interval / _STRETCHES)
        sampled = experiment.with_settings({"cycles": _STRETCHES, "observations.every": every})
        nature = checked_plan(sampled).variants[0].nature
        assert nature is not None
        self._nature = nature
        # The store keeps this, to tell whether it holds the same fit.
        self.record: Document = {
            "time": time,
            "seed": resolved["seed"],
            "spinup_time": nature.spinup_steps * nature.model.dt,
            "model": self._model,
        }

    def fill_store(self, out: Path) -> None:
        """Run the fit and store it, unless ``out`` already holds this same one."""
        if not holds_fit(out, self.record):
            write_fit(out, self.record, self.run())

    def run(self) -> dict[str, Array]:
        """Return the store's variables: the fit, and the standard error of each part of it as ``NAME_error``."""
        try:
            moments = self._moments()
        except NatureError as error:
            raise RunError(str(error)) from None
        size = self._model["size"]
        variables = asdict(_least_squares(moments.mean(axis=0), size))
        fits_of_stretches = [_least_squares(stretch, size) for stretch in moments]
        for name in ("a0", "a1", "covariance"):
            std = np.std([getattr(fit, name) for fit in fits_of_stretches], axis=0, ddof=1)
            variables[f"{name}_error"] = std / math.sqrt(_STRETCHES)
        return variables

    def _moments(self) -> Array:
        """Return the mean of ``v vᵀ`` over each stretch, as (stretches, 2 size + 1, 2 size + 1)."""
        model = self._model
        size = model["size"]
        samples = self._samples_per_stretch
        # Each stretch is run in pieces of these lengths.
        lengths = [min(_SAMPLES_AT_ONCE, samples - done) for done in range(0, samples, _SAMPLES_AT_ONCE)]
        moments = np.zeros((_STRETCHES, 2 * size + 1, 2 * size + 1))
        for piece, states in enumerate(map(NatureRun(self._nature, 0).advance, lengths * _STRETCHES)):
            x, y = np.hsplit(states, [size])
            forcing = slow_forcing(y, model["fast"], model["forcing"], model["h"], model["b"], model["c"])
            v = np.hstack([np.ones((len(states), 1)), x, forcing])
            stretch = piece // len(lengths)
            moments[stretch] += v.T @ v / samples
        return moments


def _least_squares(moments: Array, size: int) -> _Fit:
    """Return the fit over all variables at once, from the mean of ``v vᵀ``. Its first row is the mean of v."""
    # The places of x and U in v.
    x = slice(1, 1 + size)
    forcing = slice(1 + size, None)
    mean_x = moments[0, x].mean()
    mean_forcing = moments[0, forcing].mean()
    covariance = moments[x, forcing].trace() / size - mean_x * mean_forcing
    variance = moments[x, x].trace() / size - mean_x**2
    a1 = covariance / variance
    a0 = mean_forcing - a1 * mean_x
    to_residuals = np.hstack([np.full((size, 1), a0), a1 * np.eye(size), -np.eye(size)])  # a0 + a1 x - U, from v
    matrix = to_residuals @ (moments - np.outer(moments[0], moments[0])) @ to_residuals.T
    by_distance = [np.roll(matrix, -distance, axis=1).trace() / size for distance in range(size // 2 + 1)]
    return _Fit(a0=a0, a1=a1, covariance=np.array(by_distance), covariance_matrix=matrix)
