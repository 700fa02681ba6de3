"""The illuminated volume, estimated as the box in which triangulation finds more particles than ghosts."""

import torch
from torch import Tensor

from torchpiv.core import Volume

_DECOY_WEIGHT = 1.5  # relative to a match; above 1, so that a region of only ghosts has a negative sum
_OUTLIERS = 0.005  # the share of the particles that may lie beyond each face of the box


def lit_by_matches(real: Tensor, false: Tensor) -> Volume | None:
    """The box in which the matches `real` (C, 3) most outnumber those of decoys, `false`; None if they do nowhere.

    Along each axis in turn, the interval with the largest sum of votes is kept (the maximum subarray).
    """
    points = torch.cat([real, false])
    votes = torch.cat([real.new_ones(len(real)), false.new_full((len(false),), -_DECOY_WEIGHT)])
    for axis in (2, 1, 0, 2, 1, 0):
        if not len(points):
            return None
        order = points[:, axis].argsort()
        sums = torch.nn.functional.pad(votes[order].cumsum(0), (1, 0))
        lowest, starts = sums.cummin(0)
        stop = int((sums - lowest).argmax())
        kept = order[int(starts[stop]) : stop]
        points = points[kept]
        votes = votes[kept]
    return lit_by_particles(points[votes > 0])


def lit_by_particles(positions: Tensor) -> Volume | None:
    """The box of nearly all `positions` (N, 3); None if they span none."""
    if len(positions) < 4:
        return None
    outliers = int(_OUTLIERS * len(positions))
    low, high = (positions.kthvalue(rank, 0).values for rank in (1 + outliers, len(positions) - outliers))
    return Volume(low, high) if (low < high).all() else None


def padded(box: Volume, share: float, least: float, limit: Volume) -> Volume:
    """`box` with each face moved out by a `share` of its length and at `least` so far, but not beyond `limit`."""
    margin = (share * box.size).clamp_min(least)
    return Volume((box.min - margin).maximum(limit.min), (box.max + margin).minimum(limit.max), limit.unit)
