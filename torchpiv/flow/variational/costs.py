"""The convex models of the data term within one warp."""

from typing import NamedTuple

import torch
from torch import Tensor


class LinearCost(NamedTuple):
    """`slope . (v - centre)`, with every entry of v held within `limit` of `centre`.

    Without the limit a linear cost is unbounded. Both tensors are (3, nx, ny, nz).
    """

    slope: Tensor
    centre: Tensor
    limit: float

    def prox(self, x: Tensor, step: float) -> Tensor:
        """The proximal map."""
        return self.centre + (x - step * self.slope - self.centre).clamp(-self.limit, self.limit)

    def packed(self, step: float) -> tuple[Tensor, Tensor, float]:
        """The prox as the fused kernel takes it."""
        return self.slope, self.centre, self.limit


class DampedCost(NamedTuple):
    """`slope . (v - centre) + curvature . (v - centre)^2 / 2`. All are (3, nx, ny, nz)."""

    slope: Tensor
    centre: Tensor
    curvature: Tensor

    def prox(self, x: Tensor, step: float) -> Tensor:
        """The proximal map."""
        return self.centre + (x - step * self.slope - self.centre) / (1 + step * self.curvature)

    def packed(self, step: float) -> tuple[Tensor, Tensor, float]:
        """The prox as the fused kernel takes it."""
        gains = 1 / (1 + step * self.curvature)
        matrix = gains.new_zeros(9, *gains.shape[1:])
        matrix[::4] = gains
        return matrix, self.centre - (step * self.slope + self.centre) * gains, -1.0


class QuadraticCost:
    """`v . A v - 2 b . v` at every node, for `matrix` A (3, 3, nx, ny, nz) and `vector` b (3, nx, ny, nz)."""

    def __init__(self, matrix: Tensor, vector: Tensor) -> None:
        self.matrix, self.vector = matrix, vector
        self._solved: tuple[float, Tensor, Tensor] | None = None

    def affine(self, step: float) -> tuple[Tensor, Tensor]:
        """M and c of the prox `M x + c`, which solves `(I + 2 step A) v = x + 2 step b`."""
        if self._solved is None or self._solved[0] != step:
            system = 2 * step * self.matrix
            for i in range(3):
                system[i, i] += 1
            inverse = torch.empty_like(system)
            for i, j in ((i, j) for i in range(3) for j in range(3)):
                a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
                inverse[j, i] = system[a, c] * system[b, d] - system[a, d] * system[b, c]
            inverse /= (system[0] * inverse[:, 0]).sum(0)
            self._solved = step, inverse, 2 * step * (inverse * self.vector).sum(1)
        return self._solved[1:]

    def packed(self, step: float) -> tuple[Tensor, Tensor, float]:
        """The prox as the fused kernel takes it."""
        matrix, offset = self.affine(step)
        return matrix.flatten(0, 1), offset, -1.0

    def prox(self, x: Tensor, step: float) -> Tensor:
        """The proximal map, in closed form."""
        matrix, offset = self.affine(step)
        return (matrix * x).sum(1) + offset


Cost = LinearCost | DampedCost | QuadraticCost
