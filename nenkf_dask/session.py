"""A session: a cluster that is started when it is first needed, and the plans that are run on it.

For each plan the session opens or creates the store, calls the driver, and passes the progress on to the terminal and
the live page. The command line and the Python functions both work through a session.
"""

import threading
import warnings
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import numpy as np
from distributed import Client

from nenkf_dask.clusters.connection import connect
from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.clusters.scaling import demand_of
from nenkf_dask.clusters.trial_workers import TrialCluster
from nenkf_dask.clusters.versions import PackageError, require_package, require_python
from nenkf_dask.errors import InputError, RunError, StoppedError, writing
from nenkf_dask.experiment.planning.plan import Plan
from nenkf_dask.scheduling.advice import PackingAdviser
from nenkf_dask.scheduling.driver import drive
from nenkf_dask.scheduling.packing import Pack
from nenkf_dask.scheduling.progress import Progress
from nenkf_dask.store.files import is_free, require_writable
from nenkf_dask.store.locked_store import LockedStore
from nenkf_dask.store.provenance import edition_warnings
from nenkf_dask.store.reuse import Reuse, sampled_like
from nenkf_dask.store.status import Status
from nenkf_dask.store.writer import Writer
from nenkf_dask.views.live import dashboard_link, install_page, publishing
from nenkf_dask.views.terminal import Terminal


class Session:
    """Runs plans one after another. Setting ``stop`` ends the current one cleanly, with a StoppedError."""

    def __init__(self, options: ClusterOptions, client: Client | None, pack: Pack, progress: bool) -> None:
        if client is not None and client.asynchronous:
            raise InputError(
                "The client is asynchronous, and this call would block its event loop for ever. Give a Client without "
                "asynchronous=True, or call from another thread, as with await asyncio.to_thread(nenkf_dask.run, ...)."
            )
        self.stop = threading.Event()
        self.terminal = Terminal(progress)
        # These functions are each called once, when the cluster is at work and this thread has time to spare.
        self.spare_time_calls: list[Callable[[], object]] = []
        self._options = options
        self._client = client
        self._is_announced = client is not None  # Users know where the dashboard of their own client is.
        self._pack = pack
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def connect(self) -> Client:
        """Return the client of a cluster that has this version of the package."""
        client = self._reach_cluster(require_package)
        if not self._is_announced:
            self._is_announced = True
            self.terminal.say(f"Dashboard: {dashboard_link(client)}")
            page = install_page(client)
            if page:
                self.terminal.say(f"Live page: {page}")
        return client

    def trial_cluster(self) -> TrialCluster:
        """Return the cluster, for the trials that this host cannot make."""
        client = self._reach_cluster(require_python)
        return TrialCluster(client, self.terminal.say, self.stop, demand_of(client).reason_to_wait)

    def _reach_cluster(self, require: Callable[[Client], Awaitable[object]]) -> Client:
        """Return the client of a cluster that meets a requirement. Without a client yet, this starts or joins one."""
        if self._client is None:
            self._client = self._stack.enter_context(connect(self._options))
        try:
            self._client.sync(require, self._client)
        except PackageError as error:
            raise InputError(str(error)) from None
        return self._client

    def run(self, plan: Plan, out: Path, *, reuse: Path | None = None, overwrite: bool = False) -> None:
        """Create the store ``out`` or open it, and finish it. Bad input is refused before anything is written."""
        if reuse and overwrite and reuse.resolve() == out.resolve():
            raise InputError("--overwrite would delete the store that --reuse reads. Choose another --out.")
        plan = sampled_like(reuse, plan) if reuse else plan
        reusable = Reuse(reuse, plan) if reuse else None
        with ExitStack() as stack:
            if is_free(out):
                writer = self._create_store(stack, plan, out)
            elif overwrite:
                writer = self._create_store(stack, plan, out, replacing=stack.enter_context(LockedStore(out)))
            else:
                writer = stack.enter_context(Writer.resume(out, plan))
                if _has_work(writer):
                    self.terminal.say(f"Continuing {out}.")
            self.warn_about(plan, writer)
            if reusable:
                if reusable.lost.sentence():
                    self.warn(f"{reuse} is damaged: {reusable.lost.sentence()} They are not copied.")
                try:
                    copied = reusable.copy_to(writer)
                    self.terminal.say(f"Copied {copied:,} finished runs from {reuse}.")
                except OSError as error:
                    raise RunError(f"{reuse} cannot be copied to {out}: {error.strerror or error}.") from error
            if estimates := np.count_nonzero(writer.failed_filters()):
                self.connect()  # The store keeps its answer until the cluster is known to work.
                self.terminal.say(f"Retrying {estimates:,} of the estimates, which lost filter runs to failures.")
                writer.reopen_estimates()
            self.finish(plan, writer)

    def warn_about(self, plan: Plan, writer: Writer) -> None:
        """Say what a store that was just opened had lost, and whether it keeps an earlier release's meaning."""
        for loss in writer.losses:
            self.warn(f"{writer.path} was damaged: {loss}")
        for warning in edition_warnings(plan):
            self.warn(warning)

    def warn(self, text: str) -> None:
        """A session that shows no progress still warns."""
        if self.terminal.enabled:
            self.terminal.say(f"Warning: {text}")
        else:
            warnings.warn(text, stacklevel=2)

    def finish(self, plan: Plan, writer: Writer) -> None:
        """Run what a store lacks."""
        if not _has_work(writer):
            return
        client = self.connect()
        name = writer.path.stem
        adviser = PackingAdviser(plan, self._pack)
        with publishing(client, name, writer.path) as publish, self.terminal.watching(name) as show:

            def watch(progress: Progress) -> None:
                publish(progress)
                show(progress)
                if self.terminal.enabled and (advice := adviser(progress)):
                    self.terminal.say(advice)
                while self.spare_time_calls:
                    call = self.spare_time_calls.pop()
                    call()

            last = drive(plan, writer, client, self._pack, watch, self.stop)
        for warning in () if self.terminal.enabled else last.warnings:
            self.warn(warning)
        if last.state == "stopped":
            raise StoppedError(f"Stopped at {last.fraction:.0%}. What was finished is in {writer.path}.")

    def _create_store(self, stack: ExitStack, plan: Plan, out: Path, replacing: LockedStore | None = None) -> Writer:
        """Create a store, which ``stack`` closes. The disk is left as it is until the cluster is known to work."""
        require_writable(out)
        self.connect()
        with writing(out):
            return stack.enter_context(Writer.create(out, plan, replacing))


def _has_work(writer: Writer) -> bool:
    return bool(np.isin(writer.status(), (Status.PENDING, Status.FAILED)).any())
