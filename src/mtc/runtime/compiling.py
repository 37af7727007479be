"""Compiling a kernel with Numba."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

FAST_MATH = ("reassoc", "contract", "nsz")  # enough to vectorise a sum, and NaN keeps its meaning
MOST_INTERPRETED = 120  # figures, which Python gets through sooner than Numba starts
LONGEST_INTERPRETED = 5000  # array, while a table of unknown size is being read
SETTINGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class Kernel:
    """A function that is compiled on first use, and then runs free of the GIL.

    It must return no NamedTuple to Python: Numba crashes if Ctrl-C arrives while it makes one.
    """

    interpreted = False  # Python runs the same source, in a process that has one tiny table

    def __init__(self, function: Callable[..., Any]) -> None:
        # Numba watches only the kernel's own file, but it names the cached code after the kernel.
        key = repr((SETTINGS, FAST_MATH, _ingredients(sys.modules[function.__module__])))
        update_wrapper(self, function)
        function.__qualname__ += f"_{hashlib.sha256(key.encode()).hexdigest()[:12]}"
        self.py_func = function

    def __call__(self, *args: Any, **named: Any) -> Any:
        if Kernel.interpreted and not self._has_intrinsics and all(map(_is_short, args)):
            with np.errstate(all="ignore"):  # as compiled code is silent
                return self.py_func(*args, **named)
        try:
            return self.dispatcher(*args, **named)
        except SystemError as error:  # what Numba makes of Ctrl-C while it returns several arrays
            cause: BaseException = error
            while cause.__cause__ is not None:
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            raise

    @cached_property
    def _has_intrinsics(self) -> bool:
        return any(map(_is_intrinsic, self.py_func.__globals__.values()))

    def __reduce__(self) -> str:
        return self.py_func.__name__

    @cached_property
    def dispatcher(self) -> Any:
        """For calls from Python. Its machine code is kept where a folder allows."""
        try:
            return self._jit(self.py_func, cache=True)
        except RuntimeError:  # neither the package nor the home folder can be written
            return self._jit(self.py_func)

    @cached_property
    def _numba_type_(self) -> Any:
        """For calls from other kernels, which need no code to unpack Python's objects."""
        import numba

        self._inner = self._jit(self.py_func, no_cpython_wrapper=True)  # the type's hold is weak
        return numba.typeof(self._inner)

    @staticmethod
    def _jit(function: Callable[..., Any], **settings: Any) -> Any:
        import numba  # slow to import

        return numba.njit(fastmath=set(FAST_MATH), **SETTINGS, **settings)(function)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return Kernel(function)


def interpret_if_tiny(figures: int) -> None:
    """For the rest of the process."""
    Kernel.interpreted = figures <= MOST_INTERPRETED


def _is_short(value: Any) -> bool:
    return not isinstance(value, np.ndarray) or value.size <= LONGEST_INTERPRETED


def _is_intrinsic(value: Any) -> bool:
    return type(value).__module__.startswith("numba.")


def _ingredients(module: ModuleType) -> list[Any]:
    """A module's source, and whatever it has taken from other files that a kernel can build in."""
    names = (name for name in vars(module) if not name.startswith("__"))
    built_in = ((name, _built_in(getattr(module, name), module.__name__)) for name in names)
    return [_source_hash(module), *(pair for pair in built_in if pair[1] is not None)]


def _built_in(value: Any, user: str) -> Any:
    """What of a global of the module `user` would end up in machine code, or None."""
    if isinstance(value, int | float | str | np.generic | np.dtype):
        return value
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, tuple):
        return [_built_in(each, user) for each in value]
    if isinstance(value, type):  # a named tuple is compiled to the positions of its fields
        return getattr(value, "_fields", value.__name__)
    if isinstance(value, Kernel):  # whose name ends in its own key
        return value.py_func.__qualname__
    if _is_intrinsic(value):
        value = sys.modules[value.__module__]
    if isinstance(value, ModuleType) and value.__name__ != user:
        ours = value.__name__.partition(".")[0] == user.partition(".")[0]
        return _ingredients(value) if ours and not hasattr(value, "__path__") else None
    return None


@cache
def _source_hash(module: ModuleType) -> str:
    return hashlib.sha256(Path(module.__file__ or "").read_bytes()).hexdigest()
