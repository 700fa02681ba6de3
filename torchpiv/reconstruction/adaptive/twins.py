"""Several particles that are really one: side by side in a wide particle image, or along a streak."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpiv.core.parts import Part
from torchpiv.neighbors import nearest
from torchpiv.reconstruction.adaptive.fit import FrameFit
from torchpiv.reconstruction.adaptive.views import spots_width
from torchpiv.reconstruction.cloud import RIGHT, WIDE, Cloud
from torchpiv.reconstruction.energy import Spots
from torchpiv.reconstruction.merging import merge_twins

_AROUND = 8  # neighbours whose distance gives the local seeding density


@dataclass(eq=False)
class Merging(Part):
    """Replaces particles that lie too close to be told apart by one. Decoys are merged among themselves.

    Attributes:
        reach: The OTF widths within which two particles are one. Irregular particle images add up to one more.
        early_reach: Is added in a frame's first two rounds, and then in proportion to the residual. It keeps a streak
            whole until shapes are fitted, and keeps a duplicate particle from being predicted into the next frame.
        longest_streak: The OTF widths between two parts of a streak; further apart, there is a gap between them.
        excess: Close pairs are parts of streaks as far out as there are this many times more than random seeding has.
        common: The share of the particles that must be such parts.
    """

    reach: float = 0.85
    early_reach: float = 0.5
    longest_streak: float = 4.5
    excess: float = 4.0
    common: float = 0.03

    def forward(self, fit: FrameFit, cloud: Cloud) -> Cloud:
        """The merged `cloud`. Settles `state.streak`, which no longer shows once streaks are merged."""
        state = fit.state
        unsettled = 1.0 if fit.rounds < 2 else fit.thresholds(fit.misfit)
        widths = self.reach + self.early_reach * unsettled + state.irregularity
        reach = fit.width * widths * (2 / 3) ** 0.5  # so much of a distance in space shows in an image
        if cloud.shapes is not None:  # only a particle's own shape can hold a streak
            found = self._streak_length(fit, cloud[~cloud.decoy])
            state.streak = max(state.streak, found * (found > reach))
        kinds = []
        for parts in (cloud[~cloud.decoy], cloud[cloud.decoy]):
            whole = merge_twins(
                parts, (reach * parts.relative_width.clamp_min(1)).clamp_min(state.streak), fit.to_pixels
            )
            kinds.append(_spread_over(fit, whole, parts) if state.streak and len(whole) < len(parts) else whole)
        return kinds[0].joined(kinds[1])

    def _streak_length(self, fit: FrameFit, cloud: Cloud) -> float:
        """The pixels within which far more particles have a neighbour than in a Poisson process; mostly 0."""
        points = cloud.positions[cloud.intensities > 0.3 * cloud.intensities.nanmedian()] @ fit.to_pixels
        if len(points) <= 2 * _AROUND:
            return 0.0
        apart = nearest(points[:: 1 + len(points) // 4000], points, _AROUND + 1)[1]
        radii = torch.linspace(0, self.longest_streak * fit.width, 25, dtype=apart.dtype, device=apart.device)[:, None]
        random = 1 - torch.exp(-_AROUND * (radii / apart[:, -1].clamp_min(1e-9)) ** 3)
        gains = (apart[:, 1] < radii).sum(1) - self.excess * random.sum(1)
        return float(radii[gains.argmax()]) if gains.max() > self.common * len(apart) + self.excess else 0.0


def _moments(spots: Spots) -> Tensor:
    """(K, N, 3) each particle image's variances along columns and rows, and their covariance."""
    slants = 0 if spots.slants is None else spots.slants
    return torch.cat([spots.widths.square(), (slants * spots.widths.prod(2))[..., None]], 2)


def _shapes(moments: Tensor) -> Tensor:
    """(N, 3, K) the logarithms of both widths, and the slant, of particle images with these `_moments`."""
    wide, tall, both = moments.unbind(2)
    return torch.stack([wide.log() / 2, tall.log() / 2, both / (wide * tall).sqrt()]).permute(2, 0, 1)


@torch.no_grad()
def _spread_over(fit: FrameFit, joined: Cloud, parts: Cloud) -> Cloud:
    """`joined` particles, with shapes that spread the light of the `parts` nearest to each as widely as they did."""
    assert joined.shapes is not None
    owner = nearest(parts.positions @ fit.to_pixels, joined.positions @ fit.to_pixels, 1)[0][:, 0]
    whole = fit.energy.spots(joined)
    each = fit.energy.spots(parts)
    offsets = (each.pixels - whole.pixels[:, owner]).to(each.peaks.dtype)
    moments = _moments(each) + torch.cat([offsets.square(), offsets.prod(2, keepdim=True)], 2)
    light = (parts.intensities * spots_width(each).mean(0)).clamp_min(1e-12)
    total = torch.zeros_like(joined.intensities).index_add_(0, owner, light).clamp_min(1e-12)
    moments = torch.zeros_like(_moments(whole)).index_add_(1, owner, moments * (light / total[owner])[:, None])
    several = torch.bincount(owner, minlength=len(joined)) > 1
    shapes = joined.shapes.clone()
    shapes[several, WIDE:RIGHT] += (_shapes(moments) - _shapes(_moments(whole)))[several]
    heights = total / spots_width(fit.energy.spots(joined.changed(shapes=shapes))).mean(0)
    return joined.changed(intensities=heights.where(several, joined.intensities), shapes=shapes)
