"""Look for processes that should have ended."""

import psutil
from resilience.rig import until


def assert_all_end(pids):
    def living():
        processes = psutil.process_iter(["status"])
        return [each for each in processes if each.pid in pids and each.info["status"] != psutil.STATUS_ZOMBIE]

    assert pids
    until(lambda: not living(), living, seconds=20)
