"""No velocity is reported inside a solid, whatever the method."""

from dataclasses import replace

import torch

from torchpiv.flow.estimate import FlowEstimate
from torchpiv.walls import Walls
from torchpiv.walls.triangles import TOLERANCE


def without_solids(estimate: FlowEstimate, walls: Walls | None) -> FlowEstimate:
    """The `estimate` at rest on and behind the `walls`, and without support behind them."""
    if walls is None:
        return estimate
    field = estimate.field
    distances, slack = walls.distance(field.volume.nodes(field.shape)), TOLERANCE * float(field.volume.size.max())
    still, wet = (distances <= slack)[..., None], distances >= -slack
    return replace(
        estimate,
        field=replace(
            field,
            velocity=torch.where(still, 0, field.velocity),
            std=None if field.std is None else torch.where(still, 0, field.std),
            support=wet if field.support is None else field.support & wet,
        ),
    )
