"""Choose the smoother that suits a filter."""

import numpy as np

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.document.catalogue import FILTERS
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.filters.calling import FilterCaller
from nenkf_dask.filters.localization import Localization, Patches
from nenkf_dask.isolation import CrashError
from nenkf_dask.methods.trial_site import raise_if_not_installed, run_trial

_MEMBERS_PER_COLUMN = 3  # With fewer, chance in the regression of one state on the next makes its bands too narrow.
_RTS_BYTES = 2**30  # for a run's forecasts and analyses


def smoother_for(system: System, settings: Array) -> str:
    """Return the name of the smoother for the filter with this settings vector. A user's filter may be tried."""
    inner = system.filter
    if inner.resamples:
        return "ancestors"
    if inner.function.user_code and not _passes_trial(system, settings):
        return "none"
    columns = system.analysed_columns
    has_members = system.members > _MEMBERS_PER_COLUMN * columns
    fits_memory = 2 * 8 * system.cycles * system.members * columns <= _RTS_BYTES
    # Without noise the backward pass forgets nothing, and so would gather all the inflation that a filter adds itself.
    is_stable = system.noise is not None or (inner.method in FILTERS and FILTERS[inner.method].plain)
    # The backward pass would magnify any increment that does not come from the members' own covariance.
    goes_by_members = not (inner.localization or system.static)
    return "rts" if has_members and fits_memory and is_stable and goes_by_members else "fixed-lag"


def _passes_trial(system: System, settings: Array) -> bool:
    try:
        return run_trial(_takes_further_columns, system, settings)
    except CrashError:
        return False


def _takes_further_columns(system: System, settings: Array) -> bool:
    """Tell whether a filter treats appended columns as it does its own, and leaves its own as they would be."""
    inner = system.filter
    size = system.model.size
    own = np.random.default_rng(0).uniform(1.0, 2.0, (system.members, system.analysed_columns))
    predicted = own[:, system.network.sites % size]
    values = settings[inner.function.places]

    def analysis(ensemble: Array) -> Array:
        localization = None
        if inner.localization and system.network.locations is not None:
            patches = Patches.of(inner.space, inner.patch, ensemble.shape[1], system.network.locations)
            localization = Localization(
                patches, settings[inner.localization.start], np.ones(system.network.count, bool)
            )
        caller = FilterCaller(inner.function)
        state = caller.first_state(own, values)
        return caller(ensemble, predicted, predicted[0], localization, values, 0, state).ensemble

    try:
        alone = analysis(own)
        # An update by the members' covariances is linear in each column, so it doubles with a doubled state.
        wide = analysis(np.hstack([own, 2 * own[:, :size]]))
    except (Exception, SystemExit) as error:
        raise_if_not_installed(error)
        return False
    return np.allclose(wide, np.hstack([alone, 2 * alone[:, :size]]))
