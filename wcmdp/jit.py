"""The boundary with Numba: how inner loops are compiled and cached."""

import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile a function that creates no arrays.

    Such a function needs no reference counts, which would cost more than a simulated step.
    """
    return _compile(function, _nrt=False)


def inline_kernel(function: _Function) -> _Function:
    """Compile a `kernel` whose body is copied into its callers."""
    return _compile(function, _nrt=False, forceinline=True)


def summing_kernel(function: _Function) -> _Function:
    """Compile a `kernel` whose sums may be reordered, and so vectorised."""
    return _compile(function, _nrt=False, forceinline=True, fastmath={"reassoc", "contract"})


def allocating_kernel(function: _Function) -> _Function:
    """Compile a function that creates arrays. A plain `kernel` cannot call it."""
    return _compile(function, _nrt=True)


@functools.cache
def specialised(template: Any, **callees: Any) -> Any:
    """Compile `template` as a `kernel`, with some of its global names bound to other kernels.

    Numba can take kernels as arguments, but cannot cache the result on disk.
    """
    function = FunctionType(template.__code__, template.__globals__ | callees)
    function.__qualname__ += "".join(f"_{callee.__name__}" for callee in callees.values())
    return kernel(function)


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


def _compile(function: Any, **options: Any) -> Any:
    # Numba notices an edit to a function's own file only. Its cache files are named after
    # __qualname__, so a digest there makes an edit to a callee's file count too.
    digests = "".join(sorted(map(_digest, _modules_called(function))))
    function.__qualname__ += "_" + hashlib.sha256(digests.encode()).hexdigest()[:8]
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(**options)(function)


def _modules_called(function: Any) -> set[str]:
    """The modules of `function` and of every kernel that it can reach."""
    seen, waiting = {function.__module__}, [function]
    while waiting:
        for value in list(waiting.pop().__globals__.values()):
            if numba.extending.is_jitted(value) and value.__module__ not in seen:
                seen.add(value.__module__)
                waiting.append(value.py_func)
    return seen


@functools.cache
def _digest(module: str) -> str:
    path = Path(cast(str, sys.modules[module].__file__))
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else module
