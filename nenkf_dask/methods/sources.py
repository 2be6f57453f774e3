"""Find the Python files that a user's code imports, by reading its import statements. Nothing is run.

A file is known by its *key*, which is its path as Python imports it, without ``.py``: ``model``, ``lake/__init__`` or
``lake/physics``.
"""

import ast
import importlib.util
import os
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

_OUR_PACKAGE = __name__.partition(".")[0]


class Sources:
    def __init__(self) -> None:
        self.texts: dict[str, str] = {}  # by key
        self.places: dict[str, Path] = {}  # the folder that holds each package or single file, by its name

    def add_script(self, file: Path) -> str:
        """Add a file with all that it imports, and return its key. Its relative imports may make it a package's."""
        statements = _imports(_read(file), file.name)
        depth = max((node.level for node in statements if isinstance(node, ast.ImportFrom)), default=0)
        folder = file.parents[depth] if 1 < depth < len(file.parents) else file.parent
        while depth and folder.name and (folder / "__init__.py").is_file():
            folder = folder.parent
        key = file.relative_to(folder).with_suffix("").as_posix()
        *package, _ = key.split("/")
        self.places[key.partition("/")[0]] = folder
        self.add_module(package, folder)
        self._add_file(key, folder)
        return key

    def add_module(self, parts: Sequence[str], folder: Path) -> str | None:
        """Add what ``import a.b.c`` runs, if ``a`` is near ``folder``. Return the key of ``c``, if it has a file."""
        place = (self.places.get(parts[0]) or _place_of(parts[0], folder)) if parts else None
        if place is None:
            return None
        key = None
        for length in range(1, len(parts) + 1):
            path = "/".join(parts[:length])
            key = next((key for key in (f"{path}/__init__", path) if _is_file(place / f"{key}.py")), None)
            if key:
                self.places[parts[0]] = place
                self._add_file(key, place)
        return key

    def changed_in_memory(self) -> Iterator[str]:
        """Name the variables that a file sets once, to a literal, and that this process has since given another."""
        for key, text in self.texts.items():
            name = key.removesuffix("/__init__").replace("/", ".")
            in_memory = getattr(sys.modules.get(name), "__dict__", {})
            for variable, value in _constants(text).items():
                if variable in in_memory and repr(in_memory[variable]) != repr(value):
                    yield f"{name}.{variable}"

    def _add_file(self, key: str, place: Path) -> None:
        if key in self.texts:
            return
        self.texts[key] = _read(place / f"{key}.py")
        for node in _imports(self.texts[key], f"{key}.py"):
            names = [alias.name for alias in node.names]
            if isinstance(node, ast.Import):
                for name in names:
                    self.add_module(name.split("."), place)
                continue
            module = key.split("/")[: -node.level] if node.level else []
            module += node.module.split(".") if node.module else []
            self.add_from(module, names, place)

    def add_from(self, module: list[str], names: Sequence[str], folder: Path) -> None:
        """Add what ``from module import names`` may run. Any of the names may be a module, and so may those of *."""
        key = self.add_module(module, folder)
        if key and list(names) == ["*"]:
            nodes = ast.walk(ast.parse(self.texts[key]))
            texts = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
            names = [text for text in texts if text.isidentifier()]  # Those of __all__ are among them.
        for name in names:
            self.add_module([*module, name], folder)


def _constants(text: str) -> dict[str, object]:
    """Return a file's variables that are set only once, at its top level, to a number, a text or a tuple of those."""
    constants: dict[str, object] = {}
    with suppress(SyntaxError):
        tree = ast.parse(text)
        names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
        assignments = Counter(node.id for node in names if isinstance(node.ctx, ast.Store))
        for node in tree.body:
            match node:
                case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value) if value:
                    with suppress(ValueError, TypeError):
                        literal = ast.literal_eval(value)
                        if assignments[name] == 1 and isinstance(literal, int | float | str | tuple):
                            constants[name] = literal
    return constants


def single_files(file: Path) -> dict[str, str]:
    """Return the texts of a file and of the single files beside it that it imports. Their order is part of a digest."""
    texts: dict[str, str] = {}
    waiting = [file]
    while waiting:
        path = waiting.pop()
        texts[path.stem] = _read(path)
        for node in _imports(texts[path.stem], path.name):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else [node.module or ""]
            siblings = [file.with_name(f"{name}.py") for name in names if name not in texts]
            waiting += filter(Path.is_file, siblings)
    return texts


def _place_of(name: str, folder: Path) -> Path | None:
    """Find the folder of the user's file or package of this name: ``folder``, or one above if it is in the package.

    As in Python, a folder without ``__init__.py`` is a package only if no other module has its name.
    """
    if name == _OUR_PACKAGE:
        return None
    if _is_file(folder / f"{name}.py"):
        return folder
    candidates = [path for path in (folder / name, folder, *folder.parents) if path.name == name and path.is_dir()]
    packages = [path for path in candidates if (path / "__init__.py").is_file()]
    if candidates and not packages and not _is_installed(name):
        packages = candidates
    return packages[0].parent if packages else None


def _is_installed(name: str) -> bool:
    with suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(name)
        return spec is not None and spec.origin is not None
    return False


def _is_file(file: Path) -> bool:
    """Python minds the case of a name, even on a disk that does not."""
    return os.path.isfile(file) and file.name in os.listdir(file.parent)


def _read(file: Path) -> str:
    return importlib.util.decode_source(file.read_bytes())


def _imports(text: str, file_name: str) -> Iterator[ast.Import | ast.ImportFrom]:
    return (node for node in ast.walk(ast.parse(text, file_name)) if isinstance(node, ast.Import | ast.ImportFrom))
