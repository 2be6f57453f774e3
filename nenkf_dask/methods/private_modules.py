"""Import a user's sources as the modules of a package with a name of its own, so that two versions never meet.

In the package ``_nenkf_model_1a2b``, the user's ``import lake.physics`` gives ``_nenkf_model_1a2b.lake.physics``.
"""

import builtins
import importlib
import importlib.util
import linecache
import os
import sys
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

from nenkf_dask.janitor import new_scratch_folder

_installing = threading.Lock()


@dataclass(frozen=True)
class PrivateModules:
    """A finder and a loader for Python's import system. The keys are those of :mod:`nenkf_dask.methods.sources`."""

    root: str  # the name of the package
    sources: dict[str, str]  # by key
    places: dict[str, str]  # the folder that holds each of the user's packages and single files, for __file__
    copies: str  # the folder of the declared files, if there are any

    def install(self) -> None:
        """Make the modules importable, here and in the processes that multiprocessing starts afresh from here.

        Those inherit ``sys.path``, on which they find a file that installs the same modules.
        """
        with _installing:
            if self.root in sys.modules:
                return
            text = (
                f"import sys\nfrom {__name__} import PrivateModules\n__path__ = []\nsys.meta_path.insert(0, {self!r})"
            )
            _folder_on_path().mkdir(mode=0o700, parents=True, exist_ok=True)  # It may have been swept away.
            (_folder_on_path() / f"{self.root}.py").write_text(text, "utf-8")
            sys.meta_path.insert(0, self)
            sys.modules[self.root] = importlib.util.module_from_spec(ModuleSpec(self.root, None, is_package=True))

    def module(self, key: str) -> ModuleType:
        return importlib.import_module(self._name(key))

    @cached_property
    def builtins(self) -> dict[str, Any]:
        """Python's built-in names, with which an import statement prefers these modules."""
        return vars(builtins) | {"__import__": self._import}

    def _name(self, key: str) -> str:
        name = key.removesuffix("/__init__").replace(".", "_").replace("/", ".")
        is_hidden_by_package = f"{key}/__init__" in self.sources
        return f"{self.root}.{name}_py" if is_hidden_by_package else f"{self.root}.{name}"

    @cached_property
    def _keys(self) -> dict[str, str]:
        """Return each module's key by its name. A folder without ``__init__.py`` has the key that it would have."""
        keys = [f"{folder.as_posix()}/__init__" for key in self.sources for folder in Path(key).parents[:-1]]
        return {self._name(key): key for key in (*keys, *self.sources)}

    def _file(self, key: str) -> str:
        return str(Path(self.places[key.partition("/")[0]], f"{key}.py"))

    def _import(
        self,
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, Any] | None = None,
        fromlist: Sequence[str] = (),
        level: int = 0,
    ) -> ModuleType:
        package = (globals or {}).get("__package__") or ""
        if level and not package.startswith(self.root):  # A function that was given from Python has its own package.
            name = importlib.util.resolve_name("." * level + name, package)
            level = 0
        top = f"{self.root}.{name.partition('.')[0]}"
        if level or top not in self._keys:
            return __import__(name, globals, locals, fromlist, level)
        module = __import__(f"{self.root}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[top]

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        """A package's compiled modules are left to Python, like its data."""
        if not name.startswith(f"{self.root}."):
            return None
        if name in self._keys:
            file = self._file(self._keys[name])
        else:
            found = PathFinder.find_spec(name, path)
            file = str(found and found.origin)
            if not file.endswith(".py"):
                return None
            if not (self.copies and Path(file).is_relative_to(self.copies)):
                raise ImportError(
                    f"No import statement names {file}, so it neither travels nor counts. Add one, or list its package "
                    "in model.files"
                )
        spec = ModuleSpec(name, self, origin=file)  # type: ignore[arg-type]
        spec.has_location = True
        if Path(file).name == "__init__.py":
            spec.submodule_search_locations = [os.path.dirname(file)]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        """An ordinary module will do."""

    def exec_module(self, module: ModuleType) -> None:
        file = str(module.__file__)
        key = self._keys.get(module.__name__)
        text = self.sources.get(key, "") if key else importlib.util.decode_source(Path(file).read_bytes())
        vars(module)["__builtins__"] = self.builtins
        linecache.cache[file] = (0, None, text.splitlines(keepends=True), file)  # for tracebacks
        exec(compile(text, file, "exec"), vars(module))

    def get_resource_reader(self, name: str) -> Any:
        """Let ``importlib.resources`` read the files beside a module."""
        return SourceFileLoader(name, str(sys.modules[name].__file__)).get_resource_reader(name)


@cache
def _folder_on_path() -> Path:
    folder = new_scratch_folder()
    sys.path.append(str(folder))
    return folder
