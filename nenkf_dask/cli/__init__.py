"""The ``nenkf`` command. Results go to standard output and progress to standard error.

Exit codes: 0 finished, 2 bad input with nothing written, 1 anything else. The commands import what they need when they
run, so that help and input errors come at once.
"""

import atexit
import gc


def main() -> None:
    """Run the command. Each worker process imports this module again, so it imports little itself."""
    from nenkf_dask.cli.app import run_app

    # Imports make many long-lived objects. Searching them for garbage, above all at exit, would take a second.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    run_app()
