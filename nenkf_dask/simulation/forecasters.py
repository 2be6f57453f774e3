"""Choose a forecaster: the plain one, or the fastest that stands in for it."""

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.systems.nature import Nature
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.simulation.forecast import Forecaster
from nenkf_dask.simulation.program_forecast import plain_forecaster


def forecaster_of(owner: System | Nature, settings: Array, numpy_only: bool = False) -> Forecaster:
    """The forecaster serves groups like the one with these ``settings`` (filters, numbers). A truth is one member."""
    members = owner.members if isinstance(owner, System) else 1
    if numpy_only or not owner.compiled:
        return plain_forecaster(owner.model, owner.noise, members)
    from nenkf_dask.simulation.fast_paths import fastest_forecaster  # Only a worker should start numba.

    return fastest_forecaster(owner.model, owner.noise, members, settings)
