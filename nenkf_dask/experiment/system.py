"""One fully resolved assimilation system: all that a worker needs to run its filters, but for the data."""

from dataclasses import dataclass

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.estimator import Estimator, build_estimator
from nenkf_dask.experiment.inputs import Inputs
from nenkf_dask.experiment.model_tables import add_model, require_basics
from nenkf_dask.experiment.paths import Document
from nenkf_dask.experiment.settings import NOT_NEGATIVE, POSITIVE, POSITIVE_OR_INFINITE, Settings, Slot, empty_settings
from nenkf_dask.kernels.arrays import Array
from nenkf_dask.models.catalogue import ModelSpec
from nenkf_dask.models.settings import INFLATION, LOCALIZATION


@dataclass(frozen=True)
class System:
    """A model, an observing network and a filter. Their continuous settings come apart, in a settings vector."""

    seed: int
    cycles: int
    spinup: int
    model: ModelSpec
    observed: Array  # the variable that each observation measures
    error_std: Array  # of a twin's observations
    correlation: Array | None  # of the observations' errors
    members: int
    localized: bool
    periodic: bool
    rotate: bool
    update_noise: bool
    initial: tuple[Array, Array] | None  # the first ensemble's mean and std, where there is no truth
    initial_spread: float | None  # about the truth; with neither, the members are far-apart true states
    estimator: Estimator | None
    outputs: frozenset[str]

    @property
    def filters(self) -> int:
        """The filters of one run."""
        return self.estimator.filters if self.estimator else 1


def _per_item(path: str, value: float | list[float], count: int, item: str) -> Array:
    if isinstance(value, list) and len(value) != count:
        raise InputError(f"{path} should be one number, or {count} of them (one per {item}), not {len(value)}.")
    return np.full(count, value, float)


def _errors(document: Document, count: int) -> tuple[Array, Array | None]:
    """The observation errors' standard deviations and correlation matrix."""
    covariance = document["observations"].get("error_covariance")
    if covariance is None:
        std = document["observations"].get("error_std", document["filter"].get("observation_std"))
        path = "observations.error_std" if "error_std" in document["observations"] else "filter.observation_std"
        if std is None:
            raise InputError("observations.error_std is missing. Give the standard deviation of the errors.")
        POSITIVE.require(path, np.ravel(std))
        return _per_item(path, std, count, "observed variable"), None
    if [len(row) for row in covariance] != [count] * count:
        raise InputError(f"observations.error_covariance should have {count} rows of {count}, one per observation.")
    matrix = np.array(covariance, float)
    if (matrix != matrix.T).any() or (matrix.diagonal() <= 0).any():
        raise InputError("observations.error_covariance should be symmetric, with variances above 0 on its diagonal.")
    std = np.sqrt(matrix.diagonal())
    correlation = matrix / np.outer(std, std)
    np.fill_diagonal(correlation, 1.0)
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise InputError("observations.error_covariance is not positive definite. Make the covariances smaller.")
    return std, correlation if np.count_nonzero(correlation) > count else None


def build_system(document: Document, inputs: Inputs) -> tuple[System, Settings]:
    """The system of a complete document, and its settings vector."""
    model, options, measured = document["model"], document["filter"], inputs.measurements
    require_basics(model, inputs, "model")
    size, cycles = model["size"], document["cycles"]
    if measured and cycles > len(measured.times):
        raise InputError(
            f"cycles = {cycles}, but the observations have {len(measured.times)} times. Lower or remove it."
        )
    if document["spinup"] >= cycles:
        raise InputError(f"spinup = {document['spinup']} leaves none of the {cycles} cycles to score. Lower spinup.")
    observed = np.array(measured.variables if measured else document["observations"].get("variables", range(size)))
    if observed.max() >= size:
        path = "observations.columns" if measured else "observations.variables"
        raise InputError(f"{path} names variable {observed.max()}, but the model has {size}, numbered from 0.")
    error_std, correlation = _errors(document, len(observed))

    settings = empty_settings(size)
    settings.put("filter.inflation", options["inflation"], Slot(INFLATION, 1, POSITIVE))
    if localized := "localization" in options:
        settings.put("filter.localization", options["localization"], Slot(LOCALIZATION, 1, POSITIVE_OR_INFINITE))
    assumed = options.get("observation_std")
    slot = Slot(len(settings.values), len(observed), POSITIVE, indexable=True, vector=isinstance(assumed, list))
    settings.put("filter.observation_std", error_std if assumed is None else assumed, slot)
    spec = add_model(model, document.get("noise"), settings, inputs)
    if localized and (correlation is not None or spec.variables > size):
        cause = "correlated observation errors" if correlation is not None else "a two-scale forecast model"
        raise InputError(f"filter.localization does not work with {cause}. Remove one of the two.")

    initial = None
    if table := document.get("initial"):
        NOT_NEGATIVE.require("initial.std", np.ravel(table["std"]))
        mean, std = (_per_item(f"initial.{key}", table[key], size, "variable") for key in ("mean", "std"))
        initial = (mean, std) if measured else None
    elif measured:
        raise InputError(
            "[initial] is missing. With observations.file, the first ensemble comes from its mean and std."
        )
    system = System(
        seed=document["seed"],
        cycles=cycles,
        spinup=document["spinup"],
        model=spec,
        observed=observed,
        error_std=error_std,
        correlation=correlation,
        members=options["members"],
        localized=localized,
        periodic=options.get("periodic", True),
        rotate=options["rotate"],
        update_noise=options["update_noise"],
        initial=initial,
        initial_spread=options.get("initial_spread"),
        estimator=build_estimator(document, settings) if "estimate" in document else None,
        outputs=frozenset(name for name, wanted in document["output"].items() if wanted),
    )
    return system, settings
