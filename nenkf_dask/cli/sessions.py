"""A session for a command: Ctrl-C, SIGTERM and SIGHUP stop it cleanly, and it says how to go on."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module

from nenkf_dask.clusters.options import ClusterOptions
from nenkf_dask.errors import RunError
from nenkf_dask.scheduling.packing import parse_pack
from nenkf_dask.session import Session


@contextmanager
def stop_on_signals(stop: threading.Event) -> Iterator[None]:
    """Let Ctrl-C, SIGTERM and SIGHUP set ``stop``. A second Ctrl-C ends the process at once, which is safe too.

    A second SIGTERM does not: ``timeout`` and batch systems send one to the process and one to its group.
    """

    def handle(number: int, _frame: object) -> None:
        # Another thread sets the event, because the thread that the signal interrupted may hold the event's lock.
        threading.Thread(target=stop.set).start()
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)

    numbers = [signal.SIGINT, signal.SIGTERM]
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup has it ignored.
        numbers.append(signal.SIGHUP)
    with ExitStack() as restoring:
        for number in numbers:
            original = signal.signal(number, handle)
            restoring.callback(signal.signal, number, original)
        yield


@contextmanager
def command_session(options: ClusterOptions, pack: str) -> Iterator[Session]:
    session = Session(options, None, parse_pack(pack), progress=True)
    # Printing the answer needs xarray, which in turn needs dask.array. Both are imported while the cluster works.
    for module in ("nenkf_dask.views.text", "dask.array"):
        session.spare_time_calls.append(partial(import_module, module))
    with stop_on_signals(session.stop), session:
        try:
            yield session
        except RunError as error:
            advice = "Run the same command again to continue."
            if "--overwrite" in sys.argv:
                advice = "Run the same command again, without --overwrite, to continue."
            raise type(error)(f"{error}\n{advice}") from None
