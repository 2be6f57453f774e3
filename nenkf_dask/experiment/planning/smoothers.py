"""Choose the smoother that suits a filter."""

from collections.abc import Callable

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.catalogue import FILTERS
from nenkf_dask.experiment.planning.trial_calls import trial_localization
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.filters.calling import FilterCaller
from nenkf_dask.filters.interface import mean_and_anomalies
from nenkf_dask.isolation import CrashError
from nenkf_dask.methods.trial_site import raise_if_not_installed, run_trial

_MEMBERS_PER_COLUMN = 3  # With fewer, chance in the regression of one state on the next makes its bands too narrow.
_SAME_MEMBERS = 0.95  # the least correlation of a filter's members before and after an idle analysis
_RTS_BYTES = 2**30  # for a run's forecasts and analyses


def smoother_for(system: System, settings: Array) -> str:
    """Return the name of the smoother for the filter with this settings vector. A user's filter is tried first."""
    inner = system.filter
    if inner.resamples:
        return "ancestors"
    if inner.function.user_code:
        return "fixed-lag" if _passes(_takes_further_columns, system, settings) else "none"
    columns = system.analysed_columns
    has_members = system.members > _MEMBERS_PER_COLUMN * columns
    fits_memory = 2 * 8 * system.cycles * system.members * columns <= _RTS_BYTES
    # The backward pass would magnify whatever an analysis does beyond the Kalman update of its members' covariance.
    is_plain = FILTERS[inner.method].plain and not inner.localization
    return "rts" if is_plain and has_members and fits_memory else "fixed-lag"


def mixes_members(system: System, settings: Array) -> bool:
    """Tell whether a filter rotates its members, so that each new one is a blend of all the old ones."""
    if system.filter.function.user_code and not _passes(_keeps_members, system, settings):
        return True
    return system.filter.rotate


def _passes(trial: Callable[[System, Array], bool], system: System, settings: Array) -> bool:
    try:
        return run_trial(_passes_without_error, trial, system, settings)
    except CrashError:
        return False


def _passes_without_error(trial: Callable[[System, Array], bool], system: System, settings: Array) -> bool:
    try:
        return trial(system, settings)
    except (Exception, SystemExit) as error:
        raise_if_not_installed(error)
        return False


def _made_up_members(system: System) -> Array:
    return np.random.default_rng(0).uniform(1.0, 2.0, (system.members, system.analysed_columns))


def _analysis(system: System, settings: Array, ensemble: Array, precision: float = 1.0) -> Array:
    """Analyse an ensemble that begins with the made-up members, which are observed with errors of 1 / precision."""
    inner = system.filter
    own = ensemble[:, : system.analysed_columns]
    predicted = precision * own[:, system.network.sites % system.model.size]
    localization = trial_localization(system, settings, ensemble.shape[1])
    values = settings[inner.function.places]
    caller = FilterCaller(inner.function)
    return caller(ensemble, predicted, predicted[0], localization, values, 0, caller.first_state(own, values)).ensemble


def _takes_further_columns(system: System, settings: Array) -> bool:
    """Tell whether a filter treats appended columns as it does its own, and leaves its own as they would be."""
    size = system.model.size
    own = _made_up_members(system)
    alone = _analysis(system, settings, own)
    # An update by the members' covariances is linear in each column, so it doubles with a doubled state.
    wide = _analysis(system, settings, np.hstack([own, 2 * own[:, :size]]))
    return np.allclose(wide, np.hstack([alone, 2 * alone[:, :size]]))


def _keeps_members(system: System, settings: Array) -> bool:
    """Tell whether observations that say next to nothing leave each member in its place among the others."""
    own = _made_up_members(system)
    _, before = mean_and_anomalies(own)
    _, after = mean_and_anomalies(_analysis(system, settings, own, precision=1e-3))
    return bool(np.corrcoef(before.ravel(), after.ravel())[0, 1] > _SAME_MEMBERS)
