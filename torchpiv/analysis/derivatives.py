"""Quantities made of the velocity gradient, by second-order differences on the grid."""

import torch
from torch import Tensor

from torchpiv.core import FlowField


def velocity_gradient(field: FlowField) -> Tensor:
    """(nx, ny, nz, 3, 3), per second: entry (i, j) is the derivative of component i along axis j."""
    steps = [size / (count - 1) for size, count in zip(field.volume.size.tolist(), field.shape, strict=True)]
    order = 2 if min(field.shape) > 2 else 1
    return torch.stack(torch.gradient(field.velocity, spacing=steps, dim=(0, 1, 2), edge_order=order), -1)


def vorticity(field: FlowField) -> Tensor:
    """The curl, (nx, ny, nz, 3), per second."""
    g = velocity_gradient(field)
    return torch.stack([g[..., 2, 1] - g[..., 1, 2], g[..., 0, 2] - g[..., 2, 0], g[..., 1, 0] - g[..., 0, 1]], -1)


def divergence(field: FlowField) -> Tensor:
    """(nx, ny, nz), per second."""
    return velocity_gradient(field).diagonal(dim1=3, dim2=4).sum(3)


def q_criterion(field: FlowField) -> Tensor:
    """Half the squared rotation less half the squared strain, (nx, ny, nz), per second squared."""
    g = velocity_gradient(field)
    return -0.5 * (g * g.mT).sum((3, 4))
