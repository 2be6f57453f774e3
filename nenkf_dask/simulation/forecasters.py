"""Choose the forecaster of a system: the plain one, or the fastest that stands in for it."""

from nenkf_dask.arrays import Array
from nenkf_dask.experiment.systems.system import System
from nenkf_dask.simulation.forecast import Forecaster
from nenkf_dask.simulation.program_forecast import plain_forecaster


def forecaster_of(system: System, settings: Array, numpy_only: bool = False) -> Forecaster:
    """The forecaster serves groups like the one with these ``settings`` (filters, numbers)."""
    if numpy_only or not system.compiled:
        return plain_forecaster(system.model, system.noise, system.members)
    from nenkf_dask.simulation.fast_paths import fastest_forecaster  # Only a worker should start numba.

    return fastest_forecaster(system.model, system.noise, system.members, settings)
