"""The tracker's state between two tasks as named tensors, so that a resumed run goes on exactly as an unbroken one."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor

from torchpiv.flow.field.prior import Prior
from torchpiv.reconstruction.adaptive.shapes import ShapeSpread
from torchpiv.reconstruction.adaptive.state import Round, Snapshot, State
from torchpiv.reconstruction.cloud import Cloud
from torchpiv.tracking.smoothing.motion import Motion

_KINDS = Cloud, Motion, Prior, Round, ShapeSpread, Snapshot, State


def packed(value: object) -> dict[str, Tensor]:
    """The tensors within nested records, mappings and tuples, and under "layout" all else as JSON."""
    tensors: dict[str, Tensor] = {}
    layout = bytearray(json.dumps(_plain(value, tensors)).encode())
    return tensors | {"layout": torch.frombuffer(layout, dtype=torch.uint8)}


def unpacked(named: Mapping[str, Tensor], device: torch.device, kinds: Iterable[type] = ()) -> Any:
    """What was `packed`, on `device`. Only the package's own records and these `kinds` are ever constructed."""
    builders: dict[str, Callable[..., Any]] = {kind.__name__: kind for kind in (*_KINDS, *kinds)}
    builders |= {"tensor": lambda name: named[name].to(device), "mapping": lambda *items: dict(items)}
    return _built(json.loads(named["layout"].numpy().tobytes()), builders)


def _plain(value: Any, tensors: dict[str, Tensor]) -> Any:
    """A `value` for JSON, with each record as {kind: arguments}. Its tensors are added to `tensors`."""
    if isinstance(value, Tensor):
        tensors[str(len(tensors))] = value
        return {"tensor": [str(len(tensors) - 1)]}
    if isinstance(value, Mapping):
        return {"mapping": _plain(tuple(value.items()), tensors)}
    if isinstance(value, Cloud) or is_dataclass(value) or hasattr(value, "_fields"):
        items = (
            value.columns() if isinstance(value, Cloud) else value if isinstance(value, tuple) else vars(value).values()
        )
        return {type(value).__name__: _plain(list(items), tensors)}
    return [_plain(item, tensors) for item in value] if isinstance(value, tuple | list) else value


def _built(plain: Any, builders: Mapping[str, Callable[..., Any]]) -> Any:
    if isinstance(plain, dict):
        ((kind, arguments),) = plain.items()
        return builders[kind](*_built(arguments, builders))
    return tuple(_built(item, builders) for item in plain) if isinstance(plain, list) else plain
