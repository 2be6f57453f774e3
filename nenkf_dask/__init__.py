"""Nested ensemble Kalman filters and exhaustive sweeps on Dask.

The names below are the public interface. Everything else in the package may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nenkf_dask.api import offline, refine, run
    from nenkf_dask.errors import InputError, RunError
    from nenkf_dask.experiment.experiment import Experiment

__version__ = "0.1.0"
__all__ = ["Experiment", "InputError", "RunError", "offline", "refine", "run"]

# Imported on first use, so that the command line starts without Dask and workers without the driver.
_HOMES = {"Experiment": "experiment.experiment", "InputError": "errors", "RunError": "errors"}
_HOMES |= dict.fromkeys(("offline", "refine", "run"), "api")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
