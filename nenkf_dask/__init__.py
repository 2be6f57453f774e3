"""Nested ensemble Kalman filters and exhaustive sweeps on Dask.

The names below are the public interface. Everything else in the package may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nenkf_dask.api import fetch, jobs, objective, offline, predict, refine, report, run, submit, wait
    from nenkf_dask.errors import InputError, RunError
    from nenkf_dask.experiment.document.experiment import Experiment

__version__ = "0.2.0"
__all__ = [
    "Experiment",
    "InputError",
    "RunError",
    "fetch",
    "jobs",
    "objective",
    "offline",
    "predict",
    "refine",
    "report",
    "run",
    "submit",
    "wait",
]

# A public name is imported on first use, so that the command line starts without importing Dask, and a worker without
# importing the driver. The names that are not listed here are in api.py.
_MODULES = {"Experiment": "experiment.document.experiment", "InputError": "errors", "RunError": "errors"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_MODULES.get(name, 'api')}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
