"""The outcome of a flow method."""

import dataclasses

from torch import Tensor

from torchpiv.core import FlowField, Pairs


@dataclasses.dataclass(frozen=True, eq=False)
class FlowEstimate:
    """A velocity field and what it rests on.

    Attributes:
        field: The velocity.
        pairs: The paired particles; None for a method that pairs none.
        held_out_error: The mean distance, in world units a second, between a pair's velocity and what
            the other pairs predict for it. It includes the pair's own noise.
        estimated: What was estimated from the data, by name, in world units.
        multiplier: (nx, ny, nz) the Lagrange multiplier of the descriptor flow's hard constraint, which
            plays the part of the pressure in its Stokes equations. It has no physical unit.
    """

    field: FlowField
    pairs: Pairs | None = None
    held_out_error: float | None = None
    estimated: dict[str, float | list[float]] = dataclasses.field(default_factory=dict)
    multiplier: Tensor | None = None
