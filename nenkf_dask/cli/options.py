"""The arguments and options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from nenkf_dask.clusters.options import MAX_JOBS, QUEUES, ClusterOptions
from nenkf_dask.errors import InputError
from nenkf_dask.locations import local_path, store_path


def _parser(convert: Callable[[str], Path]) -> Callable[[str], Path]:
    """Make a parser whose errors are typer's own, so that typer names the flag in the message."""

    def path(text: str) -> Path:
        try:
            return convert(text)
        except InputError as error:
            raise BadParameter(str(error)) from None

    return path


def path_argument(metavar: str, text: str) -> Any:
    return Argument(metavar=metavar, help=text, show_default=False, parser=_parser(local_path))


def path_option(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text, show_default=False, parser=_parser(local_path))


def store_option(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text, show_default=False, parser=_parser(store_path))


File = Annotated[Path, path_argument("FILE", "The experiment: a TOML file, or a store that holds it.")]
Store = Annotated[Path, path_argument("STORE", "A store that a run wrote.")]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="PATH=VALUE", help="Replace a setting; an empty value removes it. Can be repeated."),
]
Pack = Annotated[str, Option(metavar="N|auto", help="Filters or grid points per task. It never changes a result.")]

Command = Callable[..., None]


def _flag(value_type: Any, metavar: str, text: str) -> Any:
    return Annotated[value_type | None, Option(metavar=metavar, help=text)]


def _file_flag(text: str) -> Any:
    return Annotated[Path | None, path_option("FILE", text)]


# The annotation from which typer makes each flag, by the name of its field in ClusterOptions.
_CLUSTER_FLAGS = {
    "workers": _flag(int, "N", "Worker processes on this machine. [default: one per core]"),
    "scheduler": _flag(str, "ADDRESS", "Use the Dask scheduler at this address."),
    "scheduler_file": _file_flag("Use the Dask scheduler that wrote this file."),
    "cluster": _flag(str, "|".join(QUEUES), "Submit workers to this batch queue, as jobqueue.yaml describes them."),
    "max_jobs": _flag(int, "N", f"With --cluster: the most worker jobs at a time. [default: {MAX_JOBS}]"),
    "no_tls": Annotated[bool, Option("--no-tls", help="With --cluster: let whoever reaches the scheduler use it.")],
    "dashboard_port": _flag(int, "PORT", "The dashboard's port. [default: 8787, or a free one]"),
    "tls_ca_file": _file_flag("For TLS: the authority that signed the cluster's certificates."),
    "tls_cert": _file_flag("For TLS: this side's certificate."),
    "tls_key": _file_flag("For TLS: the certificate's private key."),
}


def cluster_flags(*left_out: str, **fixed: Any) -> Callable[[Command], Command]:
    """Give a command the flags that say where to run, except those that are ``left_out``.

    The command receives them together, as its argument ``cluster: ClusterOptions``. ``fixed`` sets further fields.
    """
    names = [name for name in _CLUSTER_FLAGS if name not in left_out]
    keyword_only = inspect.Parameter.KEYWORD_ONLY
    flag_parameters = [
        inspect.Parameter(name, keyword_only, default=getattr(ClusterOptions, name), annotation=_CLUSTER_FLAGS[name])
        for name in names
    ]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_flags(**arguments: Any) -> None:
            flags = {name: arguments.pop(name) for name in names}
            command(cluster=ClusterOptions(**flags, **fixed), **arguments)

        # typer finds a command's flags in its signature and its annotations.
        own = inspect.signature(command).parameters.values()
        parameters = [parameter for parameter in own if parameter.name != "cluster"] + flag_parameters
        with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return with_flags

    return decorate
