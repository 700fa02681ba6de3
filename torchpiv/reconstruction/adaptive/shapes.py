"""The prior on how far particle images differ from the OTF, learned from the particles themselves."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.neighbors import nearest
from torchpiv.reconstruction.adaptive.views import Views
from torchpiv.reconstruction.cloud import GAIN, RIGHT, SLANT, TALL, WIDE, Cloud

_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_NEIGHBOURS = 16
_SAMPLE = 4000  # particles that the spread is estimated from, at most; it bounds the cost


class ShapeSpread(NamedTuple):
    """The standard deviations of the Gaussian priors on a particle's `Cloud.shapes`.

    Attributes:
        gain: Of one view's brightness, as a share of the particle's.
        size: Of the logarithm of the width, common to all views.
        shape: Of that logarithm along one axis in one view; a slant varies twice as much.
        shift: Of a particle image's place along one axis, in OTF widths.
    """

    gain: float = 0.0
    size: float = 0.0
    shape: float = 0.0
    shift: float = 0.0

    @property
    def irregularity(self) -> float:
        """From 0 if particle images differ in brightness at most, to 1 once their widths differ notably."""
        return min(max(max(self.size, self.shape) / _LEAST.size - 1, 0.0), 1.0)

    @property
    def views_disagree(self) -> bool:
        """Whether particle images lie as far off their projections as the prior can allow."""
        return self.shift >= _MOST.shift

    def significant(self, ghosts: float) -> bool:
        """Whether it exceeds what a fraction of `ghosts` would feign, so that shapes are worth fitting."""
        return any(v > 2 * least + ghosts * own for v, least, own in zip(self, _LEAST, _OF_GHOSTS, strict=False))


_LEAST = ShapeSpread(0.03, 0.015, 0.015, 0.02)
_MOST = ShapeSpread(0.7, 0.4, 0.25, 0.6)
_OF_GHOSTS = 0.6, 0.1, 0.15  # the gain, size and shape that a cloud of ghosts alone seems to have


def measured_shapes(cloud: Cloud, views: Views) -> Tensor:
    """The shapes (N, 6, K) that each view would give each particle if there were no prior."""
    steps = torch.stack(
        [views.heights / cloud.intensities - 1, *views.stretches.unbind(2), views.slants, *views.shifts.unbind(2)]
    )
    steps[WIDE:] = steps[WIDE:].clamp(-0.7, 0.7)
    if cloud.shapes is not None:
        steps[WIDE:] += cloud.shapes.permute(1, 2, 0)[WIDE:]
    return steps.permute(2, 0, 1)


def estimate_spread(cloud: Cloud, views: Views, variance: Tensor) -> ShapeSpread | None:
    """The scatter of the brighter particles' shapes, less what residuals of this `variance` (K, N) cause.

    None if there are too few particles to tell.
    """
    whole = views.seen.all(0) & ~cloud.decoy
    index = (whole & (cloud.intensities >= cloud.intensities[whole].nanmedian())).nonzero()[:, 0]
    if 2 * len(index) < _NEIGHBOURS:
        return None
    index = index[:: 1 + len(index) // _SAMPLE]
    shapes = measured_shapes(cloud, views)[index]
    cameras = shapes.shape[2]
    relative = 2 * variance / views.spots.peaks.square().clamp_min(1e-6)
    by_height, by_shift, by_width = (float((relative / own)[:, index].median()) for own in views.curvature[:3])

    def scatter(values: Tensor) -> float:
        return float((values - values.median(0).values).square().median()) / _MEDIAN_SQUARE

    gains = shapes[:, GAIN]
    widths = shapes[:, WIDE : TALL + 1].flatten(1)
    within = scatter(widths - widths.mean(1, keepdim=True)) / (1 - 0.5 / cameras)
    width = float(views.spots.widths[:, index].median())
    found = (
        scatter(gains - gains.mean(1, keepdim=True)) / (1 - 1 / cameras) - by_height,
        scatter(widths.mean(1)) - within / (2 * cameras),
        within - by_width,
        (scatter(shapes[:, RIGHT:]) / (1 - 3 / (2 * cameras)) - by_shift) / width**2,
    )
    return ShapeSpread(*(min(max(max(v, 0) ** 0.5, a), b) for v, a, b in zip(found, _LEAST, _MOST, strict=True)))


def expected_shapes(known: Cloud, positions: Tensor) -> Tensor:
    """The shapes (M, 6, K) that the `known` particles around `positions` (M, 3) share, apart from any right there.

    Neighbours move alike and are seen through the same glass, so this is where streaks and local faults of the
    optics enter the model. Sizes are the particles' own, and are left out.
    """
    assert known.shapes is not None
    if len(known) <= _NEIGHBOURS:
        return known.shapes.new_zeros(len(positions), *known.shapes.shape[1:])
    index, distances = nearest(positions, known.positions, _NEIGHBOURS)
    shared = known.shapes.clone()
    shared[:, WIDE:SLANT] -= shared[:, WIDE:SLANT].mean((1, 2), keepdim=True)
    weights = (known.intensities / known.intensities.median()).clamp_max(1).square()[index] * (distances > 0)
    sums = torch.nn.functional.embedding_bag(index, shared.flatten(1), mode="sum", per_sample_weights=weights)
    return (sums / (weights.sum(1, keepdim=True) + _NEIGHBOURS / 4)).view(-1, *shared.shape[1:])
