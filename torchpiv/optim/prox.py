"""Proximal maps, each called as `prox(x, step)`."""

import math

import torch
from torch import Tensor, nn


class NonNegativeL0(nn.Module):
    """`weight` times the number of non-zero entries, with negative entries forbidden."""

    def __init__(self, weight: float = 0.0) -> None:
        super().__init__()
        if not 0 <= weight < math.inf:
            raise ValueError(f"weight must be finite and at least 0, not {weight}")
        self.weight = weight

    def forward(self, x: Tensor) -> Tensor:
        """The energy of `x`."""
        return torch.where((x < 0).any(), math.inf, self.weight * x.count_nonzero().to(x.dtype))

    def prox(self, x: Tensor, step: float) -> Tensor:
        """Zero the entries that are negative or do not pay for their count."""
        return nn.functional.threshold(x, math.sqrt(2 * self.weight * step), 0.0)
