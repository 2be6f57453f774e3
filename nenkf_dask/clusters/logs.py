"""Keep Dask's logs off the terminal."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def quiet_logs() -> Iterator[None]:
    """Hide what Dask logs about lost workers and connections, unless its log level is DEBUG.

    A run either recovers from such a loss, or says in one message why it cannot.
    """
    dask_logger = logging.getLogger("distributed")
    other_loggers = [logging.getLogger(name) for name in ("tornado", "asyncio", "bokeh")]
    # Dask's handlers are silenced rather than its logger, so that the dashboard still shows the scheduler's log.
    sources: list[logging.Logger | logging.Handler] = [*other_loggers, *dask_logger.handlers]
    warnings.filterwarnings("ignore", r"Port \d+ is already in use", module="distributed")
    with ExitStack() as restoring:
        if not dask_logger.isEnabledFor(logging.DEBUG):
            for source in sources:
                restoring.callback(source.setLevel, source.level)
                source.setLevel(logging.CRITICAL + 1)
        yield
