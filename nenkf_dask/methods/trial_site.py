"""Where a user's code is tried: in a separate process on this host, or on a worker if this host lacks a part of it.

A trial raises NotInstalledError for such a lack. Any other failure would be the same on every host.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

from nenkf_dask.errors import NotInstalledError
from nenkf_dask.isolation import run_isolated
from nenkf_dask.methods.introspection import describe

Result = TypeVar("Result")

# Whoever has a cluster sets this to a function that takes the place of run_here.
trial_runner: ContextVar[Callable[..., Any] | None] = ContextVar("trial_runner", default=None)


def run_trial(function: Callable[..., Result], *arguments: Any) -> Result:
    """Return ``function(*arguments)`` from a separate process. Raises CrashError or NotInstalledError."""
    if runner := trial_runner.get():
        return runner(function, *arguments)
    try:
        return run_here(function, *arguments)
    except NotInstalledError as lack:
        raise NotInstalledError(f"{lack} If only a cluster has it, give --scheduler or --cluster.") from None


def run_here(function: Callable[..., Result], *arguments: Any) -> Result:
    """Make a trial on the host of this process."""
    return run_isolated(_call, function, *arguments)


def _call(function: Callable[..., Result], *arguments: Any) -> Result:
    try:
        return function(*arguments)
    except Exception as error:
        raise_if_not_installed(error)
        raise


def raise_if_not_installed(error: BaseException) -> None:
    """Raise NotInstalledError if a user's code has failed to import a module, or to load a shared library."""
    is_from_ctypes = type(error) is OSError and error.errno is None
    if isinstance(error, ImportError) or is_from_ctypes:
        raise NotInstalledError(f"{describe(error).rstrip('.')}.") from None
