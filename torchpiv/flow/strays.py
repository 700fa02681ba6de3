"""Positions that cannot belong to a cloud, such as the -9999 with which programs fill a table."""

import torch
from torch import Tensor

_GAP = 4.0  # a stray is so many times further from the middle than all that are not
_FEWEST = 8


def strays(positions: Tensor) -> Tensor:
    """Which of `positions` (N, 3) lie far beyond most others, with nothing in between, as (N,) booleans."""
    distinct = positions.detach().unique(dim=0) if len(positions) else positions  # placeholders may be most rows
    if len(distinct) < _FEWEST:
        return torch.zeros(len(positions), dtype=torch.bool, device=positions.device)
    middle = distinct.median(0).values
    outer = (distinct - middle).abs().amax(1).sort().values[len(distinct) // 2 :]
    ends = outer[:-1][outer[1:] > _GAP * outer[:-1]]
    return (positions - middle).abs().amax(1) > (ends[0] if len(ends) else torch.inf)
