"""The ``nenkf`` command with shorter pauses, so that a test need not wait seconds for each write, retry or query.

With KILL_BEFORE set, it is killed at the moment that a written file is to take a name of that pattern.
"""

import fnmatch
import math
import os
import signal
import sys

from nenkf_dask.cli import main
from nenkf_dask.clusters import autoscaler, crew, service_link
from nenkf_dask.scheduling import advice, driver, packing, roster
from nenkf_dask.service import job

PAUSES = [
    (driver, "_REPORT_SECONDS", 0.2),
    (driver, "_FLUSH_SECONDS", 0.3),
    (packing, "SEGMENT_SECONDS", 0.3),
    (roster, "_SILENT_SECONDS", 12.0),
    (roster, "_LEFT_OUT_SECONDS", 20.0),
    (job, "_RETRY_SECONDS", 0.3),
    (autoscaler, "_STEP_SECONDS", 0.1),
    (autoscaler, "_FIRST_QUERY_PAUSE_SECONDS", 0.2),
    (autoscaler, "_NEVER_SECONDS", 1.0),
    (crew, "_RETRY_SECONDS", 0.3),
    (service_link, "_CONNECT_SECONDS", 1.0),
    (service_link, "_RETRY_SECONDS", 0.2),
]


def kill_before_renaming(event, arguments):
    if event == "os.rename" and fnmatch.fnmatch(str(arguments[1]), os.environ["KILL_BEFORE"]):
        os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    for module, name, seconds in PAUSES:
        assert getattr(module, name) > seconds
        setattr(module, name, seconds)
    advice._FIRST_SECONDS = math.inf  # Timing the packing would take a further process for each run.
    if os.environ.get("KILL_BEFORE"):
        sys.addaudithook(kill_before_renaming)
    main()
