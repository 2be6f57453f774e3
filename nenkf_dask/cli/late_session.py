"""A command's session that is opened only when it is needed, so that bad input is refused before Dask is imported."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING

from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.clusters.trial_workers import TrialCluster, trials_on_workers

if TYPE_CHECKING:
    from nenkf_dask.session import Session


@contextmanager
def late_session(options: ClusterOptions, pack: str) -> Iterator[Callable[[], "Session"]]:
    """Yield a function that returns the session. A trial that this host cannot make also opens it."""
    with ExitStack() as stack:

        @cache
        def session() -> "Session":
            from nenkf_dask.cli.sessions import command_session

            return stack.enter_context(command_session(options, pack))

        def trial_cluster() -> TrialCluster:
            return session().trial_cluster()

        with trials_on_workers(trial_cluster if options.is_elsewhere else None):
            yield session
