"""Kill processes, freeze workers and cut links at random, and compare every store with an undisturbed run.

This is ``make soak``. The freezes and cuts need the right to make network namespaces, which root has.
"""

import argparse
import os
import signal
import sys
import tempfile
from pathlib import Path

from resilience.hosts import NoNamespacesError
from resilience.soak_faults import soak_with_faults
from resilience.soak_kills import soak_with_kills

PARTS = {"faults": soak_with_faults, "kills": soak_with_kills}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, help="run the freezes and cuts alone, or the kills alone")
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--faults", type=int, default=100, help="freezes and cuts that have to hit work under way")
    parser.add_argument("--minutes", type=float, default=20, help="after which a part disturbs nothing more")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Frozen processes must not be left behind.
    for part in [options.only] if options.only else PARTS:
        with tempfile.TemporaryDirectory() as folder:
            os.environ["XDG_STATE_HOME"] = folder
            try:
                PARTS[part](Path(folder), options)
            except NoNamespacesError as error:
                sys.exit(f"Network namespaces cannot be made here: {error}\nRun as root, or give --only kills.")


if __name__ == "__main__":
    main()
