"""``observations.distribution``: set it up, and refuse the keys, the data and the filters that do not go with it."""

from collections.abc import Collection

import numpy as np

from nenkf_dask.errors import InputError
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.experiment.document.catalogue import DISTRIBUTIONS, ESTIMATORS
from nenkf_dask.experiment.document.defaults import DEFAULT_DISTRIBUTION, distribution_name, resamples
from nenkf_dask.experiment.document.faults import fault_in, invalid, no_effect
from nenkf_dask.experiment.document.paths import Document, lookup, split_index
from nenkf_dask.experiment.systems.binding import bind_declared
from nenkf_dask.experiment.systems.settings import Settings, per_item
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.methods.calls import BoundFunction
from nenkf_dask.models import program
from nenkf_dask.observations.distributions import is_outside
from nenkf_dask.observations.measuring import BoundDistribution

_FOR_KALMAN_FILTERS = (DEFAULT_DISTRIBUTION, "lognormal")  # Only these two may have a detection limit too.
_OF_A_SCALE = ("observations.error_std", "observations.error_columns", "filter.observation_std")
_LIMIT = "observations.detection_limit"


def build_distribution(
    table: Document, observations: int, settings: Settings, users: BoundFunction | None
) -> BoundDistribution:
    """Set up the distribution of an ``[observations]`` table. ``users`` is a user's function, if it names one."""
    name = table.get("distribution", DEFAULT_DISTRIBUTION)
    declared = DISTRIBUTIONS.get(name)
    for other in DISTRIBUTIONS.values():  # A sweep of another distribution's setting needs a place here too.
        for setting in other.settings:
            if setting.name in table and not (declared and setting.name in declared.keys):
                settings.add(f"observations.{setting.name}", table[setting.name], setting.valid)
    function = users
    if declared:
        function = bind_declared(declared.log_density, declared, table, "observations", observations, settings)
    assert function is not None
    if "detection_limit" not in table:
        return BoundDistribution(name, declared, function)
    if name not in _FOR_KALMAN_FILTERS:
        raise invalid(_LIMIT, f'is for "gaussian" and "lognormal" errors, not for "{name}". Remove it.')
    limit = per_item(_LIMIT, table["detection_limit"], observations, "observation")
    if not (limit < np.inf).all():
        raise invalid(_LIMIT, "should be a number, or -inf for an observation that has no limit.")
    if name == "lognormal" and (np.isfinite(limit) & (limit <= 0)).any():
        raise invalid(_LIMIT, 'should be above 0 with "lognormal", whose values are. It is in their own units.')
    return BoundDistribution(name, declared, function, limit)


def require_keys_taken(written: Document, names: Collection[str], varied: Collection[str]) -> None:
    """Refuse a key that none of an experiment's distributions takes. In a grid of them, each gets only its own."""
    declared = [DISTRIBUTIONS[name] for name in names if name in DISTRIBUTIONS]
    taken = {f"observations.{key}" for each in declared for key in each.keys}
    if any(each.has_scale for each in declared):
        taken.update(_OF_A_SCALE)
    of_any = [f"observations.{key}" for each in DISTRIBUTIONS.values() for key in each.keys]
    for path in (*of_any, *_OF_A_SCALE):
        is_given = lookup(written, path) is not None or any(split_index(other)[0] == path for other in varied)
        if is_given and path not in taken:
            listed = " or ".join(f'"{name}"' for name in dict.fromkeys(names))
            raise no_effect(path, f"with observations.distribution = {listed}")


def require_suitable_filter(document: Document, varied: Collection[str]) -> None:
    """A Kalman filter takes only Gaussian errors, and a particle filter none of the keys that move its members."""
    name = distribution_name(document)
    table = document["observations"]
    method = document["filter"]["method"]
    is_nested = lookup(document, "estimate.method") in ESTIMATORS
    if not resamples(method):
        fix = 'Set filter.method = "particle"' + (' and estimate.method = "posterior".' if is_nested else ".")
        if name not in _FOR_KALMAN_FILTERS:
            raise invalid("observations.distribution", f'= "{name}" is more than a Kalman filter can take. {fix}')
        if "detection_limit" in table:
            raise invalid(_LIMIT, f"is more than a Kalman filter can take. {fix}")
        return
    if is_nested:
        raise invalid(
            "estimate.method",
            f'compares means and covariances, so it cannot use filter.method = "{method}". Set it to "posterior".',
        )
    neutral = {
        "filter.inflation": 1,
        "filter.localization": None,
        "filter.rotate": False,
        "observations.reject": None,
        "observations.error_covariance": None,
    }
    for path, value in neutral.items():
        if lookup(document, path) != value or path in varied:
            raise invalid(path, f'is for the Kalman filters, and not for filter.method = "{method}". Remove it.')
    if document["model"]["name"] == program.NAME and not document["model"].get("per_member"):
        raise invalid(
            "filter.method",
            f'= "{method}" copies members, and cannot copy what a program keeps of each in one shared folder. '
            "Set model.per_member = true.",
        )


def require_possible_values(distribution: BoundDistribution, record: Measurements) -> None:
    """Refuse observations that the distribution never gives."""
    if distribution.declared is None:
        return
    support = distribution.declared.support
    is_impossible = is_outside(support, record.values)
    if distribution.detection_limit is not None:
        is_impossible &= record.values > distribution.detection_limit
    if not is_impossible.any():
        return
    row, column = np.argwhere(is_impossible)[0]
    when = f"the time {record.times[row]:.10g}"
    if record.dates is not None:
        when = str(np.datetime_as_string(record.dates[row], unit="auto"))
    or_else = f" If it means too little to detect, set {_LIMIT}." if support == "a number above 0" else ""
    raise fault_in(
        "observations.file",
        f'{record.columns[column]} = {record.values[row, column]:.10g} at {when} is not {support}, as "'
        f'{distribution.name}" needs. Correct it, or add it to observations.missing if it is a fill value.{or_else}',
    )


def require_possible_twin(system: System, of_truth: BoundDistribution) -> None:
    """Refuse a twin whose observations cannot be drawn, or which the filter's distribution might never give."""
    if system.network.errors.correlation is not None and of_truth.name not in _FOR_KALMAN_FILTERS:
        raise invalid(
            "observations.error_covariance",
            f'has correlations, but the truth\'s "{of_truth.name}" errors are independent. Give error_std instead.',
        )
    of_filter = system.distribution
    if of_filter.declared is None or of_filter.declared.support == "any number":
        return
    if of_truth.declared is None or of_truth.declared.support != of_filter.declared.support:
        raise InputError(
            f'"{of_filter.name}" needs {of_filter.declared.support}, but the truth is observed with "{of_truth.name}". '
            "The truth keeps the observations.distribution that is written, so write one that gives such values.",
            key="observations.distribution",
        )
