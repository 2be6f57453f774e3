"""A user's function in a form that travels: to workers that share no disk, to the service, and into the store.

Holding a :class:`UserCode` runs nothing. Only :meth:`UserCode.load` does.
"""

import importlib.machinery
import importlib.util
import inspect
import os
import pickle
import sys
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nenkf_dask.children import expect_children
from nenkf_dask.errors import InputError
from nenkf_dask.methods import pickled_functions
from nenkf_dask.methods.bytecode import THIS_PYTHON, other_python_error, pythons_for
from nenkf_dask.methods.declared_files import DeclaredFiles
from nenkf_dask.methods.definitions import definition_of
from nenkf_dask.methods.files_read import noting_files_read
from nenkf_dask.methods.identity import content_digest
from nenkf_dask.methods.introspection import (
    PRIVATE_PREFIX,
    describe,
    digest,
    fingerprint,
    global_names,
    is_users_file,
    is_users_function,
    is_users_module,
    undecorated,
    used_by,
)
from nenkf_dask.methods.private_modules import PrivateModules
from nenkf_dask.methods.sources import Sources, single_files
from nenkf_dask.methods.trial_site import raise_if_not_installed

# What a user can say about a model's function, as in ``step.per_member = True``.
_ATTRIBUTES = ("per_member", "coupled_members")


@dataclass(frozen=True)
class UserCode:
    """The function ``function`` of the module ``module``.

    The constructors take ``with_packages=False`` for edition 2, in which a user's packages neither travel nor count.
    """

    module: str
    function: str
    sources: dict[str, str]  # by keys such as "lake/physics": the function's file, and the user's that it imports
    digest: str  # changes when the code does
    installed: bool = False  # Workers import the module, and sources is only a record.
    pickled: bytes = field(default=b"", repr=False)  # of a function from Python; "<python>" in sources is a record
    folder: str = field(default="", compare=False)  # for __file__, where the disk is shared
    per_member: bool = False  # A model takes one state vector, and is called for each member.
    coupled_members: bool = False  # A model mixes the members on purpose.
    files: DeclaredFiles = field(default_factory=DeclaredFiles)  # With any, __file__ lies among copies of them.
    subfolder: str = ""  # from the experiment file's folder to the function's
    files_read: list[str] = field(default_factory=list)  # by loading it, though they are not declared
    uses_packages: bool = False  # of the user's own; or objects, whose code edition 2 did not look at either
    foreign_modules: list[str] = field(default_factory=list)  # of the user's, which loading it imports from elsewhere
    places: dict[str, str] = field(default_factory=dict, compare=False)  # from folder to the one that holds a package
    python: str = field(default="", compare=False)  # that made the pickle, such as "3.12". Earlier releases give none.
    without_source: str = ""  # names a part of the pickle that is bytecode, which ties it to that Python
    earlier_digest: str = field(default="", compare=False)  # what earlier releases computed, from the bytecode

    @classmethod
    def from_file(cls, file: Path, function: str, with_packages: bool = True) -> "UserCode":
        """Read a Python file, and the files and packages beside it that it imports."""
        sources = Sources()
        key = sources.add_script(file.parent.resolve() / file.name)
        texts = single_files(file)
        uses_packages = sources.texts != texts
        if uses_packages and with_packages:
            return cls._from_sources(sources, key, function, file.parent)
        identity = digest(function, *texts.values())
        return cls(file.stem, function, texts, identity, folder=str(file.parent), uses_packages=uses_packages)

    @classmethod
    def _from_sources(cls, sources: Sources, key: str, function: str, folder: Path) -> "UserCode":
        identity = digest(key, function, repr(sorted(sources.texts.items())))
        places = {name: os.path.relpath(place, folder.resolve()) for name, place in sources.places.items()}
        return cls(key, function, sources.texts, identity, folder=str(folder), uses_packages=True, places=places)

    @classmethod
    def from_module(cls, module: str, function: str, folder: Path, with_packages: bool = True) -> "UserCode":
        """Find a module. A single file of the user's travels, and so does a package in ``folder``."""
        sources = Sources()
        key = sources.add_module(module.split("."), folder.resolve()) or ""
        uses_packages = "/" in key
        if uses_packages and with_packages:
            return cls._from_sources(sources, key, function, folder)
        spec = None if "." in module else importlib.machinery.PathFinder.find_spec(module, [str(folder)])
        if spec is None or not str(spec.origin).endswith(f"{module}.py"):
            spec = importlib.util.find_spec(module)
        if spec is None:
            raise ModuleNotFoundError(f"No module named {module!r}")
        file = Path(spec.origin or "")
        if is_users_file(spec.origin) and file.name == f"{module}.py":
            return cls.from_file(file, function, with_packages)
        source = importlib.util.decode_source(file.read_bytes()) if file.suffix == ".py" else ""
        identity = digest(module, function, source)
        return cls(module, function, {module: source}, identity, installed=True, uses_packages=uses_packages)

    @classmethod
    def from_function(cls, function: Callable[..., Any], with_packages: bool = True) -> "UserCode":
        """Pickle a function by value, with the user's own functions and data that it uses."""
        roots = [function]
        used = used_by(function)
        if callable(start := getattr(function, "start", None)) and "state" in inspect.signature(function).parameters:
            used += used_by(start)  # A filter's first state is a part of it.
            roots.append(start)
        indirect = pickled_functions.used_indirectly(used)
        imported = pickled_functions.imported_packages(used + indirect)
        uses_packages = bool(indirect or imported.texts)
        if with_packages:
            used += indirect
        else:
            imported = Sources()
        name = getattr(function, "__name__", type(function).__name__)
        read = _names_in(used)
        if changed := [path for path in imported.changed_in_memory() if path.rpartition(".")[2] in read]:
            raise InputError(
                f"{changed[0]} has another value here than in its file. {name} imports its package inside a function, "
                "so the workers would read the file. Move that import to the top of your code."
            )
        definitions = [definition_of(item.__code__) for item in used if is_users_function(item)]
        source = "\n\n".join(textwrap.dedent(definition.text) for definition in definitions if definition)
        attributes = _attributes_of(function)
        others = [*attributes, *map(repr, sorted(imported.texts.items()))]
        if getattr(function, "stacked", False):  # A filter's stacked calls may round otherwise.
            others.append("stacked")
        earlier_digest = digest(*map(fingerprint, used), *others)
        pickled, without_source = pickled_functions.dumps(function, used)
        return cls(
            "<python>",
            name,
            {"<python>": source} | imported.texts,
            digest(content_digest(roots, read), *others) if with_packages else earlier_digest,
            pickled=pickled,
            python=THIS_PYTHON,
            without_source=without_source,
            earlier_digest=earlier_digest,
            uses_packages=uses_packages,
            places={package: str(place) for package, place in imported.places.items()},
            **attributes,
        )

    @property
    def identity(self) -> tuple[str, ...]:
        """The identity is equal for the same code, under the same names, in the same place and with the same files."""
        return (self.digest, self.folder, self.files.digest, *self.sources)

    def require_this_python(self) -> None:
        """Raise InputError if the function holds the bytecode of another version of Python. Nothing is loaded."""
        if self.without_source and self.python != THIS_PYTHON:
            raise other_python_error(self.without_source, self.python)
        if self.pickled and not self.python and THIS_PYTHON not in (pythons := pythons_for(self.pickled)):
            raise other_python_error(self.function, " or ".join(pythons), is_from_earlier_release=True)

    def load(self) -> Callable[..., Any]:
        expect_children()
        if self.pickled:
            return self._unpickled()
        module = importlib.import_module(self.module) if self.installed else self._modules().module(self.module)
        function = getattr(module, self.function, None)
        if not callable(function):
            functions = ", ".join(name for name, item in vars(module).items() if inspect.isfunction(item))
            raise LookupError(f"{self.module} has no function {self.function!r}. It has: {functions or 'none'}")
        return function

    def _unpickled(self) -> Callable[..., Any]:
        self.require_this_python()
        try:
            if self.places:
                return pickled_functions.loads(self.pickled, self._modules().builtins)
            return pickle.loads(self.pickled)
        except Exception as error:
            if self.python in ("", THIS_PYTHON) or isinstance(error, ImportError):  # Another host may have the module.
                raise
            raise InputError(
                f"{self.function} comes from Python {self.python}, and Python {THIS_PYTHON} cannot load it "
                f"({type(error).__name__}: {error}). Use Python {self.python}, or name the function by its file."
            ) from None

    def _modules(self) -> PrivateModules:
        copies = str(self.files.unpacked()) if self.files else ""
        folder = Path(copies, self.subfolder) if copies else Path(self.folder)
        places = {key.partition("/")[0]: str(folder) for key in self.sources}
        places |= {name: os.path.realpath(folder / place) for name, place in self.places.items()}
        modules = PrivateModules(f"{PRIVATE_PREFIX}{digest(*self.identity)[:12]}", self.sources, places, copies)
        modules.install()
        return modules


class LoadError(Exception):
    """A user's function cannot be loaded. The user's own exception stays behind, since unpickling it could run code."""


def inspect_code(code: UserCode) -> tuple[inspect.Signature, dict[str, Any]]:
    """Load a function, and return its bare signature and its attributes."""
    modules_before = set(sys.modules)
    try:
        with noting_files_read() as opened:
            function = code.load()
        signature = inspect.signature(undecorated(function))
    except (Exception, SystemExit) as error:
        raise_if_not_installed(error)
        raise LoadError(describe(error)) from None
    # Defaults and annotations are dropped, since unpickling them could run the user's code.
    bare = [inspect.Parameter(parameter.name, parameter.kind) for parameter in signature.parameters.values()]
    declared = {Path(name).name for name in code.files.contents}
    imported = [name for name in sys.modules.keys() - modules_before if is_users_module(sys.modules[name])]
    foreign = {"foreign_modules": sorted({name.partition(".")[0] for name in imported if PRIVATE_PREFIX not in name})}
    return inspect.Signature(bare), _attributes_of(function) | {"files_read": sorted(opened - declared), **foreign}


def _names_in(used: list[Any]) -> set[str]:
    """Return the names of the variables and attributes in all the user's functions that the ``used`` items reach."""
    reached = used + pickled_functions.used_indirectly(used, in_single_files=True)
    return {name for function in filter(is_users_function, reached) for name in global_names(function.__code__)}


def _attributes_of(function: Callable[..., Any]) -> dict[str, Any]:
    return {name: True for name in _ATTRIBUTES if getattr(function, name, False) is True}
