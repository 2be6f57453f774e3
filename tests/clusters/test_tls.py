"""The key that a run makes for itself."""

import signal
import sys

from resilience.rig import until

SCRIPT = """
import sys, time
from nenkf_dask.clusters.tls import temporary_security
with temporary_security(sys.argv[1]):
    print("Ready", flush=True)
    time.sleep(600)
"""


def test_the_key_does_not_outlast_a_killed_process(tmp_path, start):
    process = start(sys.executable, "-c", SCRIPT, tmp_path)
    process.says("Ready")
    assert list(tmp_path.glob(".nenkf-tls-*/key.pem"))
    process.signal_group(signal.SIGKILL)
    until(lambda: not list(tmp_path.iterdir()), seconds=20)
