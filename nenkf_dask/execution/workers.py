"""What a worker must be, wherever it comes from: this version of the package, and one core for each of its threads."""

import os
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

from distributed import Client

from nenkf_dask import __version__
from nenkf_dask.errors import RunError

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class PackageError(RunError):
    """A process of the cluster lacks this version of the package."""


def _mismatch(who: str, found: str, wanted: str) -> PackageError:
    has = f"has nenkf-dask {found}" if found[:1].isdigit() else f"cannot import nenkf-dask ({found})"
    return PackageError(f"{who} {has}, and this run needs {wanted}. Install that version there, and start it again.")


def _version_probe() -> Callable[[], str]:
    """A local function is pickled by value, so it also runs where the package is missing."""

    def probe() -> str:
        try:
            import nenkf_dask

            return nenkf_dask.__version__
        except Exception as error:
            return f"{type(error).__name__}: {error}"

    return probe


async def require_package(client: Client, workers: list[str] | None = None) -> None:
    """Check these workers, or else all of them and the scheduler, which unpickles every task."""
    if workers is None and (found := await client.run_on_scheduler(_version_probe())) != __version__:
        raise _mismatch("The scheduler", found, __version__)
    for worker, found in (await client.run(_version_probe(), workers=workers, on_error="ignore")).items():
        if found != __version__:
            raise _mismatch(f"The worker {worker}", found, __version__)


@cache
def _limit_libraries() -> None:
    """The variables are for the libraries that have yet to be loaded, and threadpoolctl is for the others."""
    from threadpoolctl import threadpool_limits

    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    if not _numba_has_threads():  # after that, numba refuses a change
        os.environ["NUMBA_NUM_THREADS"] = "1"
    threadpool_limits(1)


def _numba_has_threads() -> bool:
    return getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False)


def run_task(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Every task runs through this, so it holds for a worker that arrived a moment ago too."""
    if version != __version__:
        raise _mismatch("A worker", __version__, version)
    _limit_libraries()
    if _numba_has_threads():
        sys.modules["numba"].set_num_threads(1)  # for this thread alone
    return function(*arguments)
