"""The list of commands, and the one place where errors become messages and exit codes."""

import sys
from typing import Annotated

import typer

from nenkf_dask import __version__
from nenkf_dask.cli import experiments, prediction, results, service, studies, worker
from nenkf_dask.errors import InputError, RunError, StoppedError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

# The help lists the commands in this order.
_COMMANDS = (
    experiments.init,
    experiments.check,
    experiments.compile,
    experiments.run,
    results.show,
    results.report,
    prediction.predict,
    studies.refine,
    studies.offline,
    studies.paper,
    service.serve,
    worker.worker,
    service.submit,
    service.jobs,
    service.cancel,
    service.fetch,
    service.logs,
)
for command in _COMMANDS:
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"nenkf-dask {__version__}")
        raise typer.Exit


@app.callback()
def _nenkf(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Estimate a forecast model's noise with nested ensemble Kalman filters, or sweep it, on Dask.

    Start with: nenkf init
    """


def run_app() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="nenkf")
    except (InputError, RunError) as error:
        from nenkf_dask.views.terminal import printable

        message = str(error) if isinstance(error, StoppedError) else f"Error: {error}"
        print(printable(message), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
