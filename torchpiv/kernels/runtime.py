"""Compilation options and threading shared by all kernels."""

import ctypes
import math
import os
import sys
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from torchpiv.kernels.cache import keep

Array = np.ndarray[Any, Any]

_config: Any = numba.config
_njit: Any = numba.njit
if sys.platform == "darwin" and "NUMBA_THREADING_LAYER" not in os.environ:
    _config.THREADING_LAYER = "workqueue"  # a second OpenMP runtime crashes macOS

# NaN marks pixels that do not count, so the flags that assume finite numbers stay off.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_Task = ctypes.CFUNCTYPE(None, ctypes.c_int64)
_launching = threading.Lock()  # numba's workqueue layer aborts on concurrent launches


def serial(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a kernel that runs on one thread, and keep it on disk if there is a place for it."""
    return keep(_njit(nogil=True, _nrt=False, **_OPTIONS, **options)(function), function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into its callers. It cannot allocate, and in return counts no references."""
    return _njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


def _each(task: Any, count: int) -> None:
    for part in numba.prange(count):  # type: ignore[attr-defined,unused-ignore]
        task(part)


_fan_out = serial(_each, parallel=True)


def threads() -> int:
    """The number of threads that kernels run on: torch's, within numba's limit."""
    return min(torch.get_num_threads(), int(_config.NUMBA_NUM_THREADS))


def _kind(value: Any) -> Any:
    """What settles a `value`'s numba type, found many times quicker than by `numba.typeof`."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return tuple(map(_kind, value)) if isinstance(value, tuple) else type(value)


def parallel(function: Callable[..., Any]) -> Callable[..., None]:
    """Compile `function(part, parts, *args)`; calling the result with `*args` runs all parts at once.

    One `prange` loop serves every kernel, because a loop of its own triples a kernel's compile time,
    and a pool of Python threads would fight torch's spinning OpenMP threads for the cores.
    """
    kernel, entries = serial(function), {}

    @wraps(function)
    def launch(*args: Any) -> None:
        parts = threads()
        if parts == 1:
            kernel(0, 1, *args)
            return
        if (kind := _kind(args)) not in entries:
            entries[kind] = kernel.compile(tuple(numba.typeof(arg) for arg in (0, parts, *args)))
        entry = entries[kind]
        failures: list[BaseException] = []
        held = [*args]

        def task(part: int) -> None:
            try:
                entry(part, parts, *held)
            except BaseException as failure:  # ctypes would print it and carry on
                failures.append(failure)

        with _launching:
            count = torch.get_num_threads()
            numba.set_num_threads(parts)
            if torch.get_num_threads() != count:  # starting numba's pool can overwrite torch's count
                torch.set_num_threads(count)
            _fan_out(_Task(task), parts)
        held.clear()  # the callback is part of a reference cycle, and must not keep the arrays alive
        if failures:
            raise failures[0]

    return launch


def operator(name: str) -> Callable[[Callable[..., Any]], Any]:
    """Register a CPU function as the torch operator `torchpiv::name`.

    This is `torch.library.custom_op` without its import of the compiler, which takes seconds.
    """

    def register(function: Callable[..., Any]) -> Any:
        torch.library.define(f"torchpiv::{name}", torch.library.infer_schema(function, mutates_args=()))
        torch.library.impl(f"torchpiv::{name}", "cpu", function)
        return getattr(torch.ops.torchpiv, name).default

    return register


def array(tensor: Tensor) -> Array:
    """The tensor as a C-ordered array. It shares memory with a contiguous tensor."""
    return tensor.detach().contiguous().numpy()


def blank(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """An uninitialised tensor. NumPy asks for huge pages, which makes large ones quicker to touch."""
    return torch.from_numpy(np.empty(shape, array(like.new_empty(0)).dtype))


def aligned(shape: tuple[int, ...], kind: Any) -> Array:
    """An uninitialised array that starts on a cache line, which NumPy does not promise."""
    size = math.prod(shape) * np.dtype(kind).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(kind).reshape(shape)


@inline
def share(count: int, part: int, parts: int) -> tuple[int, int]:
    """The range of `count` items that falls to `part` of `parts`."""
    return count * part // parts, count * (part + 1) // parts
