"""The one channel through which algorithms report progress."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from torch import Tensor

from torchpiv.core.field import FlowField


@dataclass(frozen=True)
class Event:
    """Step `step`, counted from 1, of `stage` has ended.

    `total` is the most steps the stage can take, or None if it runs until it converges. `tensors`
    are the algorithm's own: copy what you keep. `flow` is the field, once there is one. `details` computes
    figures that are too costly to give unasked; call it before you return.
    """

    stage: str
    step: int
    total: int | None = None
    scalars: Mapping[str, float] = field(default_factory=dict)
    tensors: Mapping[str, Tensor] = field(default_factory=dict)
    flow: FlowField | None = None
    details: Callable[[], Mapping[str, float]] | None = None


Callback = Callable[[Event], None]


def ignore(event: Event) -> None:
    """The callback that does nothing."""
