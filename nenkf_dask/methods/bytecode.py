"""Bytecode runs only on the minor version of Python that made it, and can crash any other. This file guards it."""

import pickletools
import re
import sys
from collections.abc import Iterator
from functools import lru_cache

from nenkf_dask.errors import InputError

THIS_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"

# These tables are for the pickles of earlier releases, which do not say what made them.
_PYTHONS_BY_RESUME = {151: ("3.11", "3.12"), 149: ("3.13",), 128: ("3.14",)}  # the instruction that begins all code
_ONLY_IN = {
    "3.11": {10, 70, 82, 84, 86, 88, 111, 112, 148, 160, 166},
    "3.12": {4, 5, 26, 27, 55, 121, 127, 141, 143, 150},
}
# Both versions have these instructions, but leave another number of empty entries after them.
_EMPTY_ENTRIES = {
    "3.11": {25: 4, 93: 0, 106: 4, 107: 2, 116: 5, 123: 0, 171: 4},
    "3.12": {25: 1, 93: 1, 106: 9, 107: 1, 116: 4, 123: 1, 171: 3},
}
# These mean different things in the two. Where nothing else tells, the other version has next to no use for them.
_LIKELIER_IN = {"3.11": {175, 176}, "3.12": {173, 174}}
_INSTRUCTION = re.compile(rb"(.).((?:\0\0)*)", re.DOTALL)
_NUMBERS_BEFORE_BYTECODE = 6  # among the arguments that make a code object


def other_python_error(function: str, python: str, is_from_earlier_release: bool = False) -> InputError:
    cause = "An earlier release kept only the bytecode" if is_from_earlier_release else "There is only the bytecode"
    return InputError(
        f"{cause} of {function}, which is for Python {python}, and this is Python {THIS_PYTHON}. "
        f"Use Python {python}, or put the function in a file and start afresh from that."
    )


def holds_bytecode(pickled: bytes) -> bool:
    """Tell whether cloudpickle has put a code object into a pickle, or into another pickle inside it."""
    return b"_builtin_type" in pickled and b"CodeType" in pickled


@lru_cache(maxsize=4)
def pythons_for(pickled: bytes) -> list[str]:
    """Return the versions of Python that a plain cloudpickle's bytecode fits, without loading any of it.

    Plain arithmetic is the same in 3.11 and 3.12, and so fits both. A pickle without bytecode fits this Python.
    """
    fitting = [_pythons_of(bytecode) for bytecode in _bytecodes_in(pickled)]
    if not fitting:
        return [THIS_PYTHON]
    return sorted(set.intersection(*fitting)) or ["of an unknown version"]


def _bytecodes_in(pickled: bytes) -> Iterator[bytes]:
    if not holds_bytecode(pickled):
        return
    numbers = 0
    for operation, argument, _ in pickletools.genops(pickled):
        if isinstance(argument, bytes):
            if numbers == _NUMBERS_BEFORE_BYTECODE:
                yield argument
            elif argument.startswith(b"\x80"):  # numba keeps a function in a pickle of its own.
                yield from _bytecodes_in(argument)
        if operation.name != "FRAME":
            numbers = numbers + 1 if operation.name.startswith("BININT") else 0


def _pythons_of(bytecode: bytes) -> set[str]:
    instructions = [(code[0], len(empty) // 2) for code, empty in _INSTRUCTION.findall(bytecode)]
    operations = [operation for operation, _ in instructions]
    resumes = [operation for operation in operations if operation in _PYTHONS_BY_RESUME]
    if resumes[:2] == [149, 151]:  # In 3.11 and 3.12, 149 prepares a closure. No function of 3.13 has 151.
        del resumes[0]
    pythons = set(_PYTHONS_BY_RESUME[resumes[0]] if resumes else ())
    for python, other in (("3.11", "3.12"), ("3.12", "3.11")):
        has_other_gaps = any(_EMPTY_ENTRIES[python].get(code, empty) != empty for code, empty in instructions)
        if has_other_gaps or not _ONLY_IN[other].isdisjoint(operations):
            pythons.discard(python)
    for python, telling in _LIKELIER_IN.items():
        if len(pythons) > 1 and not telling.isdisjoint(operations):
            return {python}
    return pythons
