"""The tracker's state between two tasks as named tensors, so that a resumed run goes on exactly as an unbroken one."""

import json
from collections.abc import Iterable, Mapping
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

    def plain(own: Any) -> Any:
        if isinstance(own, Tensor):
            tensors[str(len(tensors))] = own
            return {"tensor": str(len(tensors) - 1)}
        if isinstance(own, Mapping):
            return {"mapping": plain(tuple(own.items()))}
        if isinstance(own, Cloud) or is_dataclass(own) or hasattr(own, "_fields"):
            values = own.columns() if isinstance(own, Cloud) else own if isinstance(own, tuple) else vars(own).values()
            return {type(own).__name__: [plain(item) for item in values]}
        return [plain(item) for item in own] if isinstance(own, tuple | list) else own

    layout = bytearray(json.dumps(plain(value)).encode())
    return tensors | {"layout": torch.frombuffer(layout, dtype=torch.uint8)}


def unpacked(named: Mapping[str, Tensor], device: torch.device, kinds: Iterable[type] = ()) -> Any:
    """What was `packed`, on `device`. Only the package's own records and these `kinds` are ever constructed."""
    known = {kind.__name__: kind for kind in (*_KINDS, *kinds)}

    def built(own: Any) -> Any:
        if not isinstance(own, dict):
            return tuple(map(built, own)) if isinstance(own, list) else own
        ((kind, content),) = own.items()
        if kind == "tensor":
            return named[content].to(device)
        return dict(built(content)) if kind == "mapping" else known[kind](*built(content))

    return built(json.loads(named["layout"].numpy().tobytes()))
