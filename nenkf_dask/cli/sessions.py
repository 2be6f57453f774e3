"""A session for a command: Ctrl-C and SIGTERM stop it cleanly, and it says how to go on."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from nenkf_dask.errors import RunError
from nenkf_dask.execution.cluster import ClusterOptions
from nenkf_dask.execution.packing import parse_pack
from nenkf_dask.session import Session


@contextmanager
def command_session(options: ClusterOptions, pack: str) -> Iterator[Session]:
    """A session that the first signal stops. A second one ends the process at once, which is safe too."""
    with Session(options, None, parse_pack(pack), progress=True) as session:

        def stop(number: int, _frame: object) -> None:
            session.stop.set()
            signal.signal(number, signal.SIG_DFL)

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, stop)
        try:
            yield session
        except RunError as error:
            without = ", without --overwrite," * ("--overwrite" in sys.argv)
            raise type(error)(f"{error}\nRun the same command again{without} to continue.") from None
