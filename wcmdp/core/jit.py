"""The boundary with Numba: how inner loops are compiled and cached.

No compiled function creates an array: callers pass scratch space in. That lets Numba drop reference
counts, which would cost more than a simulated step does, and it keeps compilation short.
"""

import functools
import hashlib
import importlib
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import intrinsic, register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Result = TypeVar("_Result")
_SHELF_WORDS = 512
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
stand_in: Callable[[Any, tuple], Any] | None = None  # see `first_run`
_compiled: set[int] = set()  # the ids of every kernel and helper


class _ForgivingCache(FunctionCache):
    """A damaged file costs a compilation, and a full disk costs the cache: neither is fatal."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


class _HelperLibrary(JITCodeLibrary):
    """A helper's code, which is optimised and turned into machine code only as part of a kernel.

    Numba would do both for every helper too, each time with all that the helper calls.
    """

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()  # what its callers get
        linkages = {"linkonce_odr": self._shared_module, "available_externally": self._final_module}
        for linkage, module in linkages.items():
            for function in module.functions:
                if not function.is_declaration and function.linkage.name != "internal":
                    function.linkage = linkage


class _HelperCompiler(Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _HelperLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().define_pipelines()


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It is cached on disk, and releases the GIL."""
    # Numba notices an edit to a function's own file only. Its cache files are named after
    # __qualname__, so a digest there makes an edit to a callee's file count too.
    digests = "".join(sorted(map(_digest, _modules_called(function))))
    function.__qualname__ += "_" + hashlib.sha256(digests.encode()).hexdigest()[:8]
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # no cache folder is writable
        compiled._cache = _ForgivingCache(function)
    compiled.is_plain = function.__module__ != __name__  # the shelf has no plain form
    compiled.recipe = functools.partial(_named, function.__module__, function.__name__)
    compile_for = compiled._compile_for_args  # what Numba calls when it has no code for a call
    compiled._compile_for_args = lambda *given: (
        (stand_in and stand_in(compiled, given)) or compile_for(*given)
    )
    _compiled.add(id(compiled))
    return compiled


def _named(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def is_cached(compiled: Any) -> bool:
    """Whether a kernel is on disk, for some types; or cannot be, so that waiting gains nothing."""
    try:
        return bool(compiled._cache._cache_file._load_index())
    except Exception:
        return True


def helper(function: _Function) -> _Function:
    """Let kernels call a function. Called from Python, it runs as plain Python."""
    _compiled.add(id(function))
    return register_jitable(pipeline_class=_HelperCompiler, **_OPTIONS)(function)


def inline(function: _Function) -> _Function:
    """A `helper` on a hot path, whose body is copied into its callers."""
    _compiled.add(id(function))
    return register_jitable(pipeline_class=_HelperCompiler, forceinline=True, **_OPTIONS)(function)


@functools.cache
def specialised(template: Any, **callees: Any) -> Any:
    """Compile `template` as a `kernel`, with some of its global names bound to helpers.

    Numba can take functions as arguments, but cannot cache the result on disk.
    """
    function = FunctionType(template.__code__, template.__globals__ | callees)
    function.__qualname__ += "".join(f"_{callee.__name__}" for callee in callees.values())
    compiled: Any = kernel(function)
    compiled.recipe = functools.partial(specialised, template, **callees)
    return compiled


def interruptibly(long: bool, work: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call `work`. If it may be `long`, wait for it on another thread, so that Ctrl-C gets through.

    An abandoned call runs to its end, and must write only to arrays that are dropped with it.
    """
    if not long or threading.current_thread() is not threading.main_thread():
        return work(*arguments)
    future: Future[_Result] = Future()

    def run() -> None:
        try:
            future.set_result(work(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not wait([future], timeout=0.1).done:
        pass
    return future.result()


def on_first_compilation(notify: Callable[[], None]) -> None:
    """Call `notify` once, when some kernel is not in the cache and has to be compiled."""
    waiting = [notify]

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            while waiting:
                waiting.pop()()

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Listener())


def _modules_called(function: Any) -> set[str]:
    """The modules of `function` and of every compiled function that it can reach."""
    seen, waiting = {function.__module__}, [function]
    while waiting:
        for value in list(waiting.pop().__globals__.values()):
            if id(value) in _compiled and value.__module__ not in seen:
                seen.add(value.__module__)
                waiting.append(getattr(value, "py_func", value))
    return seen


@functools.cache
def _digest(module: str) -> str:
    path = Path(cast(str, sys.modules[module].__file__))
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else module


def new_shelf(rows: int) -> np.ndarray:
    """Room for values that a kernel can choose among, which it cannot do from a list of them."""
    return np.zeros((rows, _SHELF_WORDS), dtype=np.int64)


@intrinsic
def _copy(_: Any, row: Any, value: Any, stores: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        layout = context.get_value_type(value)
        assert context.get_abi_sizeof(layout) <= 8 * _SHELF_WORDS
        words = context.make_array(row)(context, builder, arguments[0]).data
        place = builder.bitcast(words, layout.as_pointer())
        if stores.literal_value:
            builder.store(arguments[1], place, align=8)
        return builder.load(place, align=8)

    return (value(row, value, stores), generate) if hasattr(stores, "literal_value") else None


@kernel
def shelve(row: np.ndarray, value: Any) -> None:
    """Keep `value`, a tuple of arrays and numbers, by reference: the caller must keep it alive."""
    _copy(row, value, True)


@inline
def unshelved(row: np.ndarray, like: Any) -> Any:
    """The value in `row`, which must be `of_one_type` with `like`."""
    return _copy(row, like, False)


def of_one_type(values: Iterable[Any]) -> bool:
    return len({numba.typeof(value) for value in values}) == 1
