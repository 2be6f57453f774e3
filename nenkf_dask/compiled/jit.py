"""How kernels are compiled: the decorators :func:`kernel`, :func:`helper` and :func:`inlined`, and :func:`callback`.

Kernels release the GIL, so that several threads can run them. They cannot allocate: ``_nrt=False`` makes an allocation
a compile error, and spares every call its reference counting. They use no ``fastmath``. Each rounding is therefore the
one that is written, checks for NaN hold, and the bits do not depend on the processor's vector width.
"""

import hashlib
import itertools
import os
import pickle
import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core import serialize
from numba.core.bytecode import FunctionIdentity
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from nenkf_dask.compiled.cache import one_at_a_time, read_entry, write_entry

Function = TypeVar("Function", bound=Callable[..., Any])

# With NumPy's error model, a division by zero gives inf or NaN and raises nothing.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
# Only a callback is called by its address, so the others need no wrapper for C.
_NO_CFUNC: dict[str, Any] = {"no_cfunc_wrapper": True, **_OPTIONS}


def _start_unique_numbering() -> None:
    """Give this process's functions symbols that no other process's have.

    numba tells functions of one name apart by a counter that starts at 1 in each process, and of two cached functions
    with the same symbol, the first to be loaded runs for both (numba's issue 10486).
    """
    FunctionIdentity._unique_ids = itertools.count(secrets.randbits(62))


_start_unique_numbering()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_unique_numbering)


class _Cache(NullCache):
    """numba's cache of one function, in our files. numba's own has an index that two hosts can spoil."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def entry_name(self, signature: Any, codegen: Any) -> str:
        """The name depends on the kind of processor, but neither on the host nor on where the package lies."""
        function = self._function
        identity = (
            function.__module__,
            function.__qualname__,
            function.__code__.co_code,
            signature,
            codegen.magic_tuple(),
        )
        return f"{function.__name__[:40]}-{hashlib.sha256(repr(identity).encode()).hexdigest()[:24]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        content = read_entry(self.entry_name(signature, context.codegen()))
        return None if content is None else CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: Any, result: Any) -> None:
        holds_addresses = result.library.has_dynamic_globals or result.lifted  # which are those of this process
        if not holds_addresses:
            write_entry(self.entry_name(signature, result.codegen), serialize.dumps(result._reduce()))

    @contextmanager
    def compiling_once(self, signature: Any) -> Iterator[None]:
        """Make other processes wait for the compile in the ``with`` block, unless this cache has its result."""
        with global_compiler_lock, ExitStack() as stack:
            name = self.entry_name(signature, cpu_target.target_context.codegen())
            if read_entry(name) is None:
                stack.enter_context(one_at_a_time(name))
            yield


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, at its first call, and cache it on disk."""
    dispatcher: Any = numba.njit(nogil=True, **_NO_CFUNC)(function)
    dispatcher._cache = _Cache(function)
    compile_or_load = dispatcher.compile

    def compile_once(signature: Any) -> Any:
        with dispatcher._cache.compiling_once(signature):
            return compile_or_load(signature)

    dispatcher.compile = compile_once
    return cast(Function, dispatcher)


class _LinkedOnly(JITCodeLibrary):
    """A helper's code, which is only ever linked into kernels.

    numba would optimize it and make machine code of it, and do both again within each caller and each caller's caller.
    Leaving that to the kernel alone halves the time of a compile.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        """numba asks it to tie the machine code to a Python environment. There is none to tie."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class HelperCompiler(Compiler):
    """numba's usual compiler, into a library that is only linked. No such function can be called from Python."""

    def define_pipelines(self) -> Any:
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()


def helper(function: Function, *, forceinline: bool = False) -> Function:
    """Compile a function that only kernels call. It is cached as part of them."""
    options = {"no_cpython_wrapper": True, "forceinline": forceinline, "pipeline_class": HelperCompiler, **_NO_CFUNC}
    dispatcher = numba.njit(**options)(function)
    get_call_template = dispatcher.get_call_template

    def get_template_without_constants(argument_types: Any, keyword_types: Any) -> Any:
        """Treat a constant argument as any number of its type. numba would compile again for each constant."""
        plain_types = tuple(numba.types.unliteral(kind) for kind in argument_types)
        return get_call_template(plain_types, keyword_types)

    dispatcher.get_call_template = get_template_without_constants
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """Compile a :func:`helper` that is copied into its callers, where its constant arguments fold away."""
    return helper(function, forceinline=True)


def callback(function: Callable[..., Any], signature: Any, variant: str | None, *, allocates: bool = False) -> Any:
    """Compile a function now, for kernels to call by its ``.address``.

    ``variant`` tells apart the versions of one function, such as those for different shapes. Without one, the function
    is not cached on disk.
    """
    options = {} if allocates else _OPTIONS
    if variant is None:
        return numba.cfunc(signature, **options)(function)
    # The name gives each variant its own cache file and symbol, so that two processes never write the same one.
    name = f"{function.__name__}_{variant}"
    function.__name__ = name
    function.__qualname__ = name
    compiled: Any = CFunc(function, (signature.args, signature.return_type), locals={}, options=options)
    compiled._cache = _Cache(function)
    with compiled._cache.compiling_once(compiled._sig):
        compiled.compile()
    return compiled
