"""The data term of one warp."""

from typing import NamedTuple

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
