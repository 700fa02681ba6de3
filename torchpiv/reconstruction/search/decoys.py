"""Image shifts under which every match is a ghost. Such matches, the decoys, measure the ghost fraction."""

from itertools import combinations

import torch
from torch import Tensor

from torchpiv.cameras import Rig

_SHIFT = 7.0  # pixels: enough to break a match, too little to change how many peaks are in reach
_TRIALS = 32  # sets of directions to choose from


def decoy_shifts(rig: Rig, width: float = 1.0) -> Tensor:
    """Pixels (K, 2) to add in each camera, such that no two still agree on a particle image of `width` pixels.

    Of some scattered directions, those are taken whose least disparity in any pair of cameras is the largest.
    """
    jacobians = rig.jacobians(rig.probes.mean(0, keepdim=True))[:, 0]

    def disparity(shifts: Tensor, cameras: list[int]) -> Tensor:
        """The part (trials, 2 cameras) of the `shifts` (trials, K, 2) that no 3D displacement explains."""
        jacobian = jacobians[cameras].flatten(0, 1)
        wanted = shifts[:, cameras].flatten(1).T
        return (wanted - jacobian @ torch.linalg.pinv(jacobian) @ wanted).T

    k, trial = (torch.arange(n, dtype=jacobians.dtype, device=jacobians.device) for n in (len(rig), _TRIALS))
    angles = (2.4 + 0.7 * trial[:, None]) * k * (k + 1) / 2 + 1.1 * trial[:, None]
    trials = disparity(torch.stack([angles.cos(), angles.sin()], 2), list(range(len(rig)))).view(_TRIALS, -1, 2)
    trials /= trials.square().sum(2).mean(1).sqrt()[:, None, None]
    pairs = torch.stack([disparity(trials, list(pair)).norm(dim=1) for pair in combinations(range(len(rig)), 2)])
    return trials[pairs.amin(0).argmax()] * _SHIFT * max(1.0, width)
