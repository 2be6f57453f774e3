"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

File = Annotated[Path, Argument(metavar="FILE", help="The experiment, a TOML file.", show_default=False)]
Store = Annotated[Path, Argument(metavar="STORE", help="A store that a run wrote.", show_default=False)]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="PATH=VALUE", help="Replace a setting; an empty value removes it. Can be repeated."),
]
Pack = Annotated[str, Option(metavar="N|auto", help="Filters or grid points per task. It never changes a result.")]
Workers = Annotated[int | None, Option(metavar="N", help="Worker processes on this machine. [default: one per core]")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use the Dask scheduler at this address.")]
