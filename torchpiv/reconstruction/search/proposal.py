"""New particles from the peaks of residual images."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpiv.cameras import Rig
from torchpiv.imaging.peaks import Peaks
from torchpiv.neighbors.claims import claim
from torchpiv.reconstruction.search.triangulation import Candidates

_PEAK_ERROR = 0.1  # pixels: the noise of a peak's position, below which reprojection errors do not rank candidates


def camera_order(rig: Rig, turn: int) -> list[int]:
    """The cameras' order in triangulation: another first pair on each `turn`, always one with a wide parallax."""
    cycle, first = divmod(turn, len(rig))
    angles = {k: rig.parallax(first, k) for k in range(len(rig)) if k != first}
    wide = [k for k, angle in angles.items() if angle > 0.7 * max(angles.values())]
    second = wide[cycle % len(wide)]
    return [first, second, *(k for k in angles if k != second)]


def choose(candidates: Candidates, peaks: Sequence[Peaks], uses: int) -> tuple[Tensor, Tensor]:
    """Indices and intensities of the best candidates, such that no peak serves more than `uses` of them.

    The cost is `(reprojection error + 0.1 px) (1 + 3 missing views) / dimmest peak`. The dimmest peak becomes the
    intensity, since overlapping particle images can only raise a peak.
    """
    indices = candidates.peaks.T.contiguous()
    padded = [torch.nn.functional.pad(view.heights, (2, 0), value=torch.inf) for view in peaks]
    dimmest = torch.stack([h.index_select(0, i + 2) for h, i in zip(padded, indices, strict=True)]).amin(0)
    costs: Tensor = (candidates.errors + _PEAK_ERROR) / dimmest * (1 + 3 * (indices < 0).sum(0))
    chosen = claim(candidates.peaks, costs, uses).nonzero()[:, 0]
    return chosen, dimmest[chosen]
