"""What an experiment reads from outside its own file: a user's code, files and series. Each is read once."""

import inspect
import secrets
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nenkf_dask.arrays import Array
from nenkf_dask.errors import InputError, suggest
from nenkf_dask.experiment.data.input_table import InputTable
from nenkf_dask.experiment.data.measurements import Measurements
from nenkf_dask.experiment.document.catalogue import FILTERS, MODELS, OPERATORS
from nenkf_dask.experiment.document.paths import Document
from nenkf_dask.experiment.document.schema import EDITION
from nenkf_dask.isolation import CrashError, run_isolated
from nenkf_dask.locations import local_path
from nenkf_dask.methods.declared_files import DeclaredFiles
from nenkf_dask.methods.introspection import describe
from nenkf_dask.methods.user_code import UserCode, inspect_code
from nenkf_dask.models import program

if TYPE_CHECKING:
    from nenkf_dask.readers.cells import Dimension
    from nenkf_dask.readers.matrices import Matrix


@dataclass(frozen=True)
class Role:
    """A place in an experiment that a user's function can take."""

    noun: str
    example: str
    leading_arguments: tuple[str, ...]
    provided_arguments: tuple[str, ...]  # It gets these from us if it names them, so they are no parameters.
    built_in: Collection[str]


MODEL = Role("model", "file.py:step", ("x", "forcing", "t", "dt"), ("rng",), MODELS)
FILTER = Role("filter", "file.py:analyse", ("ensemble", "predicted", "observed"), ("rng", "localization"), FILTERS)
OPERATOR = Role("operator", "file.py:observe", ("x", "t"), (), OPERATORS)

ROLES = {"model.name": MODEL, "truth.model.name": MODEL, "filter.method": FILTER, "observations.operator": OPERATOR}


@dataclass
class Inputs:
    """The inputs that have been read so far. With all of them, an experiment needs no file."""

    folder: Path | None = None  # what relative paths start from; None when the inputs come from a store
    code: dict[str, UserCode] = field(default_factory=dict)  # by the name that the experiment has for it
    keywords: dict[str, list[str] | None] = field(default_factory=dict)  # that each takes; None if it takes any
    measurements: Measurements | None = None
    pattern: Measurements | None = None  # with observations.simulate: the times, gaps and errors of a twin's
    series: InputTable | None = None
    files: DeclaredFiles = field(default_factory=DeclaredFiles)
    numbers: dict[str, Array] = field(default_factory=dict)  # by the name of their file, and in the model's order
    matrices: dict[str, "Matrix"] = field(default_factory=dict)  # the same as they are written, unless from a store
    dimensions: dict[str, list["Dimension"]] = field(default_factory=dict)  # of the files' arrays, by their origin
    stations: dict[str, str] = field(default_factory=dict)  # of the observations' columns that have one
    sample: dict[str, list[float]] = field(default_factory=dict)  # the values of each sampled path at the points
    doubts: list[str] = field(default_factory=list)  # warnings that arose in reading
    outputs: dict[str, int] = field(default_factory=dict)  # of each operator, by its identity
    edition: int = EDITION
    attempt: str = field(default_factory=lambda: secrets.token_hex(6))  # It names a program's failed folders.

    @property
    def record(self) -> Measurements | None:
        """What the observation file holds, whether its values are used or simulated."""
        return self.measurements or self.pattern

    def find_matrix(self, name: str, path: str, name_column: str) -> "Matrix":
        """The file of numbers that the experiment names at ``path``, as it is written."""
        if name not in self.matrices:
            from nenkf_dask.readers.matrices import read_matrix  # The readers import pandas, which is slow.

            if self.folder is None:
                raise InputError(f"{path}: {name} is not among the files that the store keeps.")
            try:
                self.matrices[name] = read_matrix(local_path(name, self.folder), name_column)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
            self.doubts += filter(None, [self.matrices[name].doubt])
        return self.matrices[name]

    def name_function(self, function: Callable[..., Any], role: Role, path: str) -> str:
        """Take in a function that was given from Python, and return the name that it has in documents."""
        try:
            code = UserCode.from_function(function, with_packages=self.edition >= 3)
        except Exception as error:
            raise InputError(
                f"The {role.noun} function cannot be sent to workers ({error}). Put it in a file."
            ) from None
        name = f"<python>:{code.function}"
        while name in self.code and self.code[name].digest != code.digest:
            name += "'"
        self._add(name, code, role, path)
        return name

    def find_code(self, name: str, role: Role, path: str) -> UserCode:
        """The code of ``file.py:function`` or ``module:function``, which the experiment names at ``path``."""
        if name in self.code:
            return self.code[name]
        place, _, function = name.rpartition(":")
        if place and self.folder is None:
            raise InputError(f"{path}: the store does not hold {name}. Run the experiment's TOML file instead.")
        if not (place and function.isidentifier()) or self.folder is None:
            raise InputError(
                f"{path}: there is no {role.noun} {name!r}. {suggest(name, role.built_in)} "
                f'For one of your own, write "{role.example}".'
            )
        file = local_path(place, self.folder)
        is_file = place.endswith(".py")
        if is_file and not file.is_file():
            raise InputError(f"{path}: there is no file {file}. Paths are relative to the experiment file.")
        try:
            if is_file:
                code = UserCode.from_file(file, function, with_packages=self.edition >= 3)
            else:
                code = UserCode.from_module(place, function, self.folder, with_packages=self.edition >= 3)
        except (Exception, SystemExit) as error:
            raise InputError(f"{path}: {name} cannot be loaded. {describe(error)}") from None
        self._add(name, code, role, path)
        return self.code[name]

    def _add(self, name: str, code: UserCode, role: Role, path: str) -> None:
        """Load the code in a separate process, and note what the function takes."""
        code = replace(code, files=self.files)
        if self.folder and code.folder and Path(code.folder).is_relative_to(self.folder):
            subfolder = Path(code.folder).relative_to(self.folder)
            code = replace(code, subfolder="" if ".." in subfolder.parts else str(subfolder))
        try:
            found = run_isolated(inspect_code, code)
        except CrashError as crash:
            found = str(crash)
        if isinstance(found, str):
            raise InputError(f"{path}: {name} cannot be loaded. {found}")
        signature, attributes = found
        self.keywords[name] = _keywords(name, signature, role)
        self.code[name] = replace(code, **attributes)


def _keywords(name: str, signature: inspect.Signature, role: Role) -> list[str] | None:
    refusal = InputError(
        f"{name} should start with the arguments ({', '.join(role.leading_arguments)}), not {signature}."
    )
    try:
        signature.bind_partial(*role.leading_arguments)
    except TypeError:
        raise refusal from None
    leading = tuple(signature.parameters)[: len(role.leading_arguments)]
    is_reordered = leading != role.leading_arguments and set(leading) == set(role.leading_arguments)
    if is_reordered:  # They are passed by position.
        raise refusal
    further = list(signature.parameters.values())[len(role.leading_arguments) :]
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in further):
        return None
    return [parameter.name for parameter in further if parameter.name not in role.provided_arguments]


def require_basics(table: Document, inputs: Inputs, path: str) -> None:
    """Refuse a model table that lacks its name, size or time step."""
    if "name" not in table:
        raise InputError(f'{path}.name is missing. Choose from: {", ".join(MODELS)}, "file.py:step" or "command".')
    if table["name"] not in (*MODELS, program.NAME):
        inputs.find_code(table["name"], MODEL, f"{path}.name")
    for key, meaning in (("size", "the number of variables"), ("dt", "the length of one step")):
        if key not in table:
            raise InputError(f"{path}.{key} is missing. A model of your own needs it: it is {meaning}.")
