"""Telling static spots from particles that are too slow to leave their place in a camera's frames."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.imaging.morphology import dilated
from torchpiv.imaging.peaks import local_maxima


class MovingLight(NamedTuple):
    """What changes between a camera's frames. Levels are in counts.

    Attributes:
        image: (rows, columns) the first frame above each pixel's lowest value.
        scale: The typical peak in it.
        width: Its particle images' standard deviation, in pixels.
        noise: The standard deviation from frame to frame.
        spatial_noise: That from pixel to pixel, which includes the sensor's fixed pattern.
        noise_floor: The noise, but no less than a negligible share of `scale`.
    """

    image: Tensor
    scale: float
    width: float
    noise: float
    spatial_noise: float
    noise_floor: float


@dataclass(frozen=True)
class SlowParticles:
    """Finds the spots in every frame that may be particles: those that change more than they stay, or drift steadily.

    Attributes:
        dimmest: In typical peaks: the least spot that is worth saving from the background.
        disagreement: In noise floors: a pixel's lowest value is unconfirmed if the next lies this far above.
        least_travel: In widths, over the whole recording. Clutter in vibrating or changing light moves less.
        significance: A spot that travels a width drifts if the p-value of its linear motion is below this.
        majority_of: If there are more spots than this and most are slow, all of them are taken for particles.
        clear_peak: In typical peaks: the peaks of the moving light that may be the edges of drifting spots.
        edge_share: Such a peak is an edge if a drifting spot beside it has this share of its height.
    """

    dimmest: float = 0.15
    disagreement: float = 2.5
    least_travel: float = 0.2
    significance: float = 0.1
    majority_of: int = 20
    clear_peak: float = 0.4
    edge_share: float = 0.25

    def __call__(
        self, frames: Sequence[Tensor], moving: MovingLight, wide: Tensor, detail: Tensor, gap: Tensor, rise: Tensor
    ) -> tuple[Tensor, bool]:
        """A mask (rows, columns) of where slow particles may be, and whether most particles are slow.

        Args:
            frames: In time order, without their smooth background.
            moving: Of the same frames.
            wide: The part of what is in every frame that is too wide for a particle.
            detail: The rest of it.
            gap: From each pixel's lowest value to its second lowest.
            rise: From its lowest value to its median.
        """
        dimmest = self.dimmest * moving.scale
        threshold = max(dimmest, 3 * max(moving.noise, moving.spatial_noise))
        spots = local_maxima(detail[None], detail.new_tensor([threshold]))[0]
        reach = math.ceil(2 * moving.width + 1)
        p_value, travel = _drift(frames, wide, spots, moving.width, reach)
        drifting = (p_value < self.significance * travel.clamp_max(1)) & (travel > self.least_travel)
        slow = (gap > self.disagreement * moving.noise_floor) & (rise > detail.clamp_min(dimmest))
        slow &= detail > moving.spatial_noise
        slow[tuple(spots[drifting].T)] = True
        slow = dilated(slow, math.ceil(3 * moving.width + 1))
        energies = detail[tuple(spots.T)].square()
        if len(spots) > self.majority_of and energies[slow[tuple(spots.T)]].sum() > energies.sum() / 2:
            return slow, True
        return slow, self._mostly_edges(moving, spots[p_value < self.significance / 2], detail, reach)

    def _mostly_edges(self, moving: MovingLight, spots: Tensor, detail: Tensor, reach: int) -> bool:
        """Whether most peaks of the `moving` light are only edges of the drifting `spots` (P, 2) in `detail`."""
        peaks = tuple(local_maxima(moving.image[None], detail.new_tensor([self.clear_peak * moving.scale]))[0].T)
        heights = torch.zeros_like(detail)
        heights[tuple(spots.T)] = detail[tuple(spots.T)]
        return float((dilated(heights, reach)[peaks] > self.edge_share * moving.image[peaks]).float().mean()) > 0.5


def _drift(frames: Sequence[Tensor], wide: Tensor, spots: Tensor, width: float, reach: int) -> tuple[Tensor, Tensor]:
    """For `spots` (P, 2) as (row, column): the p-value (P,) of a linear motion, and its length (P,) in widths.

    Flicker, vibration and passing particles also move a spot's centroid, but not along a line in time. If a line
    explains the share R^2 of its variance over F frames, the F-test in two dimensions gives `(1 - R^2)^(F - 2)`.
    """
    steps = torch.arange(-reach, reach + 1, device=spots.device)
    offsets = torch.cartesian_prod(steps, steps)
    row, column = (spots[:, None] + offsets).clamp_min(0).minimum(spots.new_tensor(wide.shape) - 1).unbind(2)
    window = torch.exp(-0.5 * (offsets / (width + 0.5)).square().sum(1))
    light = torch.stack([(frame[row, column] - wide[row, column]).clamp_min(0) * window for frame in frames])
    centroids = light @ offsets.to(light.dtype) / light.sum(2, keepdim=True).clamp_min(1e-30)
    times = torch.linspace(-0.5, 0.5, len(frames), device=spots.device)
    travel = torch.einsum("f,fpa->pa", times, centroids).norm(dim=1) / (times @ times)
    squares = (centroids - centroids.mean(0)).square().sum((0, 2)) + 1e-12
    return (1 - travel**2 * (times @ times) / squares).clamp_min(0) ** (len(frames) - 2), travel / width
