"""Which implementation of the hot operators runs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from torchpiv.errors import require_choice

BACKENDS = ("auto", "keops", "torch")
_chosen: ContextVar[str | None] = ContextVar("torchpiv_backend", default=None)


def current_backend() -> str:
    """The backend in force: from `use_backend`, else from `TORCHPIV_BACKEND`, else "auto"."""
    name = _chosen.get() or os.environ.get("TORCHPIV_BACKEND") or "auto"
    require_choice("backend", name, BACKENDS)
    return name


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Choose the implementation of the hot operators inside a `with` block.

    "auto" runs fused kernels on the CPU and acts as "keops" elsewhere. "keops" runs the torch
    definitions, with KeOps for neighbour searches. "torch" runs plain torch alone.
    """
    require_choice("backend", name, BACKENDS)
    token = _chosen.set(name)
    try:
        yield
    finally:
        _chosen.reset(token)


def fused(tensor: Tensor) -> bool:
    """Whether work on `tensor` goes to the fused CPU kernels."""
    supported = tensor.device.type == "cpu" and tensor.dtype in (torch.float32, torch.float64)
    return supported and current_backend() == "auto"
