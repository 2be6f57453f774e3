"""Find the source of a live function, so that any version of Python can compile it again.

A source counts only if it compiles here to exactly the live instructions. Its file may have been edited since it was
imported, and a tool such as pytest may have rewritten it.
"""

import __future__

import ast
import inspect
import linecache
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import astuple, dataclass
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from types import CodeType
from typing import Any

from nenkf_dask.methods.introspection import digest, global_names

_FunctionNode = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
_LAZY_ANNOTATIONS = __future__.annotations.compiler_flag


@dataclass(frozen=True)
class Definition:
    """The text of one ``def`` or ``lambda``, with all of its surroundings that the compiler looks at."""

    text: str
    file: str  # its name without the folder, for tracebacks
    line: int
    qualified_name: str
    free_variables: tuple[str, ...]
    imported_names: tuple[str, ...]  # A call such as np.sin(x) has other instructions if the file imports np.
    has_lazy_annotations: bool
    optimization: int  # as by python -O

    def compiled(self) -> CodeType:
        """Return the function's code for this Python. None of it is run."""
        scopes = _scopes(self.qualified_name)
        if set(self.free_variables) - {"__class__"} and not any(is_function for _, is_function in scopes):
            scopes.append(("<comprehension>", True))  # From Python 3.12 on, the qualified name leaves it out.
        body: list[ast.stmt] = [self._statement()]
        for name, is_function in reversed(scopes):
            scope: Any = ast.parse("def scope(): pass" if is_function else "class Scope: pass").body[0]
            scope.name = name
            scope.body = body
            if is_function:
                scope.args.args = [ast.arg(variable) for variable in self.free_variables]
            body = [scope]
        imports = [ast.Import([ast.alias(name)]) for name in self.imported_names]
        module = ast.fix_missing_locations(ast.Module([*imports, *body], []))
        file = f"<from Python {digest(repr(astuple(self)))[:12]}>/{self.file}"
        flags = _LAZY_ANNOTATIONS if self.has_lazy_annotations else 0
        code = compile(module, file, "exec", flags, dont_inherit=True, optimize=self.optimization)
        for _ in range(len(scopes) + 1):
            code = next(constant for constant in code.co_consts if isinstance(constant, CodeType))
        if code.co_freevars != self.free_variables:  # The cells of a closure are matched by their position.
            raise SyntaxError(f"{self.qualified_name} takes other variables from the function around it")
        lines = ["\n"] * (self.line - 1) + [f"{line}\n" for line in self.text.split("\n")]
        linecache.cache[file] = (0, None, lines, file)
        _known[file, code] = self
        return code

    @property
    def meaning(self) -> str:
        """Return a text that is the same in every Python, whatever the function's comments, layout and place."""
        return f"{_outline(self._statement())} {self.optimization}"

    def _statement(self) -> ast.stmt:
        """Parse the text. Its defaults and annotations are left out, since the live function has their values."""
        statement: Any
        if self.qualified_name.endswith("<lambda>"):
            statement = _parsed(f"({self.text})").body[0]
            function = statement.value
            ast.increment_lineno(statement, self.line - 1)
        else:
            is_indented = self.text[0].isspace()
            outer: Any = _parsed(f"if True:\n{self.text}" if is_indented else f"\n{self.text}").body[0]
            statement = outer.body[0] if is_indented else outer
            function = statement
            function.returns = None
            ast.increment_lineno(statement, self.line - 2)
        function.args.defaults = []
        function.args.kw_defaults = [None] * len(function.args.kwonlyargs)
        for argument in ast.walk(function.args):
            if isinstance(argument, ast.arg):
                argument.annotation = None
        return statement


# A function keeps the source that was once found for it, even if its file is edited afterwards.
_known: dict[tuple[str, CodeType], Definition] = {}


def definition_of(code: CodeType) -> Definition | None:
    """Return the source that gives exactly this code, or None if only its bytecode exists."""
    key = (code.co_filename, code)  # Codes from different files can be equal.
    if key in _known:
        return _known[key]
    for definition in _candidates(code):
        with suppress(SyntaxError, ValueError, RecursionError):
            if instructions_of(definition.compiled()) == instructions_of(code):
                _known[key] = definition
                return definition
    return None


def instructions_of(code: CodeType) -> tuple[Any, ...]:
    """Return all that decides what some code does, which leaves out its file and its line numbers."""
    constants = [instructions_of(each) if isinstance(each, CodeType) else _exact(each) for each in code.co_consts]
    arguments = (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount)
    names = (code.co_name, code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars)
    flags = code.co_flags & ~inspect.CO_NESTED  # This one has no effect.
    return code.co_code, code.co_exceptiontable, flags, arguments, names, constants


def _exact(constant: Any) -> Any:
    """Tell apart constants that are equal, such as 1 and 1.0."""
    return sorted(map(repr, constant)) if isinstance(constant, frozenset) else repr(constant)


def _candidates(code: CodeType) -> Iterator[Definition]:
    """Yield each function of this name in the code's file or notebook cell, the nearest to its line first."""
    for text in _texts_of(code.co_filename):
        functions, imported = _contents(text)
        named = [function for function in functions if getattr(function, "name", "<lambda>") == code.co_name]
        used_imports = tuple(sorted(imported.intersection(global_names(code))))
        for function in sorted(named, key=lambda function: abs(function.lineno - code.co_firstlineno)):
            if isinstance(function, ast.Lambda):
                own_text = ast.get_source_segment(text, function) or ""
            else:
                own_text = "\n".join(text.split("\n")[function.lineno - 1 : function.end_lineno])
            place = (Path(code.co_filename).name, function.lineno, code.co_qualname)
            is_lazy = bool(code.co_flags & _LAZY_ANNOTATIONS)
            for optimization in (0, 1, 2):
                for imports in (used_imports, ()):  # A notebook compiles each statement without the others.
                    yield Definition(own_text, *place, code.co_freevars, imports, is_lazy, optimization)


def _texts_of(file: str) -> Iterator[str]:
    """Yield a file as Python last read it, and then as it is now."""
    yield "".join(linecache.getlines(file))
    linecache.checkcache(file)
    yield "".join(linecache.getlines(file))


@lru_cache(maxsize=16)
def _contents(text: str) -> tuple[list[_FunctionNode], set[str]]:
    """Return all the functions in a file, and the names that it imports outside its functions and classes."""
    try:
        module = _parsed(text)
    except (SyntaxError, ValueError, RecursionError):
        return [], set()
    return [node for node in ast.walk(module) if isinstance(node, _FunctionNode)], set(_imported_names(module))


def _imported_names(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.alias):
        yield node.asname or node.name.partition(".")[0]
    elif not isinstance(node, _FunctionNode | ast.ClassDef | ast.expr):
        for child in ast.iter_child_nodes(node):
            yield from _imported_names(child)


def _parsed(text: str) -> ast.Module:
    with warnings.catch_warnings(action="ignore"):  # Python gave them when it first read the text.
        return ast.parse(text)


def _scopes(qualified_name: str) -> list[tuple[str, bool]]:
    """Return the name of each scope around a function, and whether that is a function and not a class."""
    parts = qualified_name.split(".")
    scopes = []
    for name, following in pairwise(parts):
        if name != "<locals>":
            scopes.append((name, following == "<locals>" or name.startswith("<")))
    return scopes


def _outline(node: Any) -> str:
    """Write out a syntax tree without its empty parts, in which the versions of Python differ."""
    if isinstance(node, list):
        return f"[{', '.join(map(_outline, node))}]"
    if not isinstance(node, ast.AST):
        return ascii(node)
    fields = {name: value for name, value in ast.iter_fields(node) if value is not None and value != []}
    if isinstance(node, ast.JoinedStr):
        fields["values"] = [part for part in node.values if not (isinstance(part, ast.Constant) and part.value == "")]
    return f"{type(node).__name__}({', '.join(f'{name}={_outline(value)}' for name, value in fields.items())})"
