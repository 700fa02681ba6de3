"""How far particles stray from the blob model, learned from the particles themselves."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.neighbors import nearest
from torchpiv.reconstruction.adaptive.views import Views
from torchpiv.reconstruction.cloud import GAIN, RIGHT, SLANT, TALL, WIDE, Cloud

_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_NEIGHBOURS = 16
_WITNESSES, _FEWEST = 4000, 8  # particles that the variety is estimated from, at most and at least


class Variety(NamedTuple):
    """The standard deviations of the priors on a particle's looks.

    Attributes:
        gain: Of one view's brightness, as a share of the particle's.
        size: Of the logarithm of the width, common to all views.
        shape: Of that logarithm along one axis in one view; a slant varies twice as much.
        shift: Of a blob's place along one axis, in blob widths.
    """

    gain: float = 0.0
    size: float = 0.0
    shape: float = 0.0
    shift: float = 0.0

    @property
    def misshapen(self) -> float:
        """From 0 if blobs differ in brightness at most, to 1 once their shapes differ notably."""
        return min(max(max(self.size, self.shape) / _LEAST.size - 1, 0.0), 1.0)

    def notable(self, chance: float) -> bool:
        """Whether it is worth giving particles looks of their own, when a share `chance` of them are ghosts."""
        return any(v > 2 * least + chance * ghost for v, least, ghost in zip(self, _LEAST, _OF_GHOSTS, strict=False))


_LEAST, _MOST = Variety(0.03, 0.015, 0.015, 0.02), Variety(0.7, 0.4, 0.25, 0.6)
_OF_GHOSTS = 0.6, 0.1, 0.15  # the gain, size and shape that a cloud of ghosts alone seems to have


def wanted_looks(cloud: Cloud, views: Views) -> Tensor:
    """The looks (N, 6, K) that each view would give each particle if there were no prior."""
    steps = torch.stack(
        [views.heights / cloud.intensities - 1, *views.stretches.unbind(2), views.slants, *views.shifts.unbind(2)]
    )
    steps[WIDE:] = steps[WIDE:].clamp(-0.7, 0.7)
    if cloud.looks is not None:
        steps[WIDE:] += cloud.looks.permute(1, 2, 0)[WIDE:]
    return steps.permute(2, 0, 1)


def estimate_variety(cloud: Cloud, views: Views, murk: Tensor) -> Variety | None:
    """What the brighter particles ask for, less what residuals of variance `murk` (K, N) would make them ask for.

    None if there are too few to tell.
    """
    whole = views.seen.all(0) & ~cloud.decoy
    index = (whole & (cloud.intensities >= cloud.intensities[whole].nanmedian())).nonzero()[:, 0]
    if len(index) < _FEWEST:
        return None
    index = index[:: 1 + len(index) // _WITNESSES]
    looks = wanted_looks(cloud, views)[index]
    cameras, heat = looks.shape[2], 2 * murk / views.spots.peaks.square().clamp_min(1e-6)
    by_height, by_shift, by_width = (float((heat / second)[:, index].median()) for second in views.second[:3])

    def variance(values: Tensor) -> float:
        return float((values - values.median(0).values).square().median()) / _MEDIAN_SQUARE

    gains, widths = looks[:, GAIN], looks[:, WIDE : TALL + 1].flatten(1)
    sizes, shapes = widths.mean(1), variance(widths - widths.mean(1, keepdim=True)) / (1 - 0.5 / cameras)
    found = (
        variance(gains - gains.mean(1, keepdim=True)) / (1 - 1 / cameras) - by_height,
        variance(sizes) - shapes / (2 * cameras),
        shapes - by_width,
        (variance(looks[:, RIGHT:]) / (1 - 1.5 / cameras) - by_shift)
        / float(views.spots.widths[:, index].median()) ** 2,
    )
    return Variety(*(min(max(max(v, 0) ** 0.5, a), b) for v, a, b in zip(found, _LEAST, _MOST, strict=True)))


def expected_looks(cloud: Cloud, positions: Tensor) -> Tensor:
    """The looks (M, 6, K) that the particles around `positions` (M, 3) share, apart from any right there.

    Neighbours move alike and are seen through the same glass, so this is where streaks and local faults of the
    optics enter the model. Sizes are the particles' own, and are left out.
    """
    assert cloud.looks is not None
    known = cloud[~cloud.decoy]
    assert known.looks is not None
    if len(known) <= _NEIGHBOURS:
        return known.looks.new_zeros(len(positions), *known.looks.shape[1:])
    index, distances = nearest(positions, known.positions, _NEIGHBOURS)
    shared = known.looks.clone()
    shared[:, WIDE:SLANT] -= shared[:, WIDE:SLANT].mean((1, 2), keepdim=True)
    weights = (known.intensities / known.intensities.median()).clamp_max(1).square()[index] * (distances > 0)
    sums = torch.nn.functional.embedding_bag(index, shared.flatten(1), mode="sum", per_sample_weights=weights)
    return (sums / (weights.sum(1, keepdim=True) + _NEIGHBOURS / 4)).view(-1, *shared.shape[1:])
