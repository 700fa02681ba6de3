"""Shifts between cameras from pairs of views, however crowded the images are.

A peak's true partner lies at one fixed distance from its epipolar line, and all other peaks lie
anywhere. In a histogram over thousands of peaks that distance stands out.
"""

from itertools import combinations

import torch
from torch import Tensor

from torchpiv.cameras import Rig
from torchpiv.reconstruction.self_calibration.disparity import Frames

_RANGE = 32.0  # pixels
_BIN = 0.5  # pixels
_RAYS = 3000  # the brightest peaks of the first camera that are used
_PEAKS = 12000  # the same for the second
_SIGNIFICANT = 5.0  # standard deviations


def _vote(rig: Rig, frames: Frames, a: int, b: int) -> tuple[Tensor, float] | None:
    """The row (2K,) that maps shifts of the cameras to the distance in camera `b`, and that distance."""
    bins = round(2 * _RANGE / _BIN)
    votes = rig.limits.new_zeros(bins)
    row = rig.limits.new_zeros(len(rig), 2)
    for frame in frames[: 1 + 2 * _RAYS // max(len(frames[0][a]), 1)]:
        rays = rig.rays(a, frame[a][:_RAYS])
        if not len(rays.pixel):
            continue
        start = rig.cameras[b](rays.start)
        end = rig.cameras[b](rays.start + rays.span)
        lengths = (end - start).norm(dim=1, keepdim=True).clamp_min(1e-6)
        along = (end - start) / lengths
        across = torch.stack([-along[:, 1], along[:, 0]], 1)
        across *= (across @ across[0]).sign()[:, None]
        moved = rig.cameras[b](rays.start + rays.sideways) - start
        row[a] = -(moved * across).sum(2).mean(1)
        row[b] = across.mean(0)
        peaks = frame[b][:_PEAKS].float().T
        lines = torch.stack([across, along / lengths])
        offsets = -(lines * start).sum(2, keepdim=True)
        for line, offset in zip(lines.float().split(256, 1), offsets.float().split(256, 1), strict=True):
            distance, depth = torch.baddbmm(offset, line, peaks.expand(2, -1, -1))
            votes += distance[(depth > 0) & (depth < 1) & (distance.abs() < _RANGE)].histc(bins, -_RANGE, _RANGE)
    best = _SIGNIFICANT
    distance = None
    for width in (2, 4, 10):  # a tilted camera smears the spike
        sums = votes.unfold(0, width, 1).sum(1)
        usual = torch.nn.functional.pad(sums[None], (20, 20), "reflect")[0].unfold(0, 41, 1).median(1).values
        score, place = ((sums - usual) / (usual + 2).sqrt()).max(0)
        if score > best:
            best = float(score)
            distance = (float(place) + width / 2) * _BIN - _RANGE
    return None if distance is None else (row.flatten(), distance)


def align_pairs(rig: Rig, frames: Frames) -> Tensor:
    """The least shifts (2K,) of the cameras' pixels that put partners on their epipolar lines."""
    pairs = [pair for pair in combinations(range(len(rig)), 2) if rig.parallax(*pair) > 0.1]
    found = [vote for a, b in pairs if (vote := _vote(rig, frames, a, b))]
    if not found:
        return rig.limits.new_zeros(2 * len(rig))
    rows = torch.stack([row for row, _ in found])
    # Cameras in one plane leave shifts along their epipolar lines open; those are not guessed at.
    return torch.linalg.pinv(rows, rtol=0.08) @ rows.new_tensor([distance for _, distance in found])
