"""The quadratic regularizer, with its divergence term."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpiv.optim import Composite


class QuadraticRegularizer(Composite):
    """`|grad v|^2 / 2 + alpha (div v)^2 / 2`, summed over the nodes of v (3, nx, ny, nz), in cells.

    An infinite `alpha` is the hard constraint `div v = 0`, and 0 leaves the divergence free. Gradients are
    forward differences. The divergence takes backward differences and is not imposed on the three lower
    faces, so that fluid may cross the boundary.
    """

    def __init__(self, alpha: float = math.inf) -> None:
        super().__init__()
        if not alpha >= 0:
            raise ValueError(f"alpha must be at least 0, not {alpha}")
        self.alpha = alpha

    def operator(self, x: Tensor) -> Tensor:
        """(10, nx, ny, nz): the three components' differences along x, then y, then z; then the divergence."""
        gradients = [x.diff(dim=axis, append=x.narrow(axis, -1, 1)) for axis in (1, 2, 3)]
        inner = x[:, 1:, 1:, 1:].sum(0) - x[0, :-1, 1:, 1:] - x[1, 1:, :-1, 1:] - x[2, 1:, 1:, :-1]
        return torch.cat([*gradients, pad(inner, (1, 0, 1, 0, 1, 0))[None]])

    def adjoint(self, y: Tensor, like: Tensor) -> Tensor:
        pressure = pad(y[9, 1:, 1:, 1:], (1, 0, 1, 0, 1, 0))
        total = torch.stack([-pressure.diff(dim=a, append=0 * pressure.narrow(a, 0, 1)) for a in range(3)])
        for axis, part in enumerate(y[:9].split(3), 1):
            edge = 0 * part.narrow(axis, 0, 1)
            total = total - part.narrow(axis, 0, part.shape[axis] - 1).diff(dim=axis, prepend=edge, append=edge)
        return total

    def norm(self, like: Tensor) -> float:
        return math.sqrt(24)

    def shrinkage(self, step: float) -> tuple[float, float]:
        """The factors by which the dual prox scales the gradient's and the divergence's multipliers."""
        return 1 / (1 + step), 1.0 if math.isinf(self.alpha) else self.alpha / (self.alpha + step)

    def dual_prox(self, y: Tensor, step: float) -> Tensor:
        smooth, divergence = self.shrinkage(step)
        return torch.cat([y[:9] * smooth, y[9:] * divergence])

    def forward(self, x: Tensor) -> Tensor:
        """The energy, leaving out the hard constraint."""
        squares = self.operator(x).square().sum((1, 2, 3))
        return (squares[:9].sum() + (0 if math.isinf(self.alpha) else self.alpha * squares[9])) / 2
