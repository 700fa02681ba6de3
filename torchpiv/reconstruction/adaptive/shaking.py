"""Shaking (Wieneke 2013; Schanz et al. 2016): fitting the particles to the images, here all at once by iPALM."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core.parts import Part
from torchpiv.neighbors.cells import spatial_order
from torchpiv.optim.ipalm import IPALM
from torchpiv.reconstruction.adaptive.fit import FrameFit
from torchpiv.reconstruction.adaptive.shapes import expected_shapes
from torchpiv.reconstruction.adaptive.views import curvature, spots_width
from torchpiv.reconstruction.cloud import GAIN, RIGHT, WIDE, Cloud
from torchpiv.reconstruction.energy import LocalEnergy, Spots

_MAX_MOVE = 2.0  # pixels in one round: further, and the particle has lost its images
_MAX_RESHAPING = 0.9  # in the logarithm of a width, or in slant


class Sparsity(NamedTuple):
    """The penalty `slope * knee * log(1 + intensity / knee)`, in units of the energy's curvature in an intensity.

    Of several candidates for one peak it leaves one, but it hardly dims a bright particle.
    """

    slope: float
    knee: float

    def derivative(self, intensities: Tensor) -> Tensor:
        """At `intensities` (N,)."""
        return self.slope / (1 + intensities.clamp_min(0) / self.knee)


@dataclass(eq=False)
class Shaking(Part):
    """iPALM (Pock and Sabach 2016) on positions, intensities and any shapes, all together.

    Variables are scaled so that every isolated particle has a Hessian near the identity, which lets one
    step length suit bright and dim particles, and depth as well as the image plane.

    Attributes:
        slope: Of the `Sparsity`, as a share of the level: a ghost fades within a round, and a particle stays above the
            cut. It is up to twice as much where ghosts can hide in irregular images that overlap.
        knee: Likewise.
        inertia: Of iPALM.
        lipschitz: Overlapping images raise the curvature from 1 to about this. The descent test would allow less, as it
            sums over all particles and so overlooks a few clusters that oscillate.
    """

    slope: float = 0.12
    knee: float = 0.4
    inertia: float = 0.8
    lipschitz: float = 4.0

    def sparsity(self, fit: FrameFit) -> Sparsity:
        """That of the next round."""
        hiding = fit.exposure.overlap * fit.state.irregularity
        return Sparsity(self.slope * fit.level * (1 + hiding), self.knee * fit.level)

    def forward(self, fit: FrameFit, new: Cloud, steps: int) -> Cloud:
        """The particles and decoys of the `fit` with the `new` ones, in any order, after so many `steps`."""
        cloud, expected = _joined(fit, new)
        if not len(cloud):
            return cloud
        energy = fit.energy
        sparsity = self.sparsity(fit)
        width = energy.mean_widths(cloud.positions).mean()
        second = curvature(width, energy.sharpen)
        basis = torch.linalg.cholesky((fit.rig.metric * second.shift).inverse())
        local = LocalEnergy(energy, cloud.positions, basis, cloud.decoy)
        # A particle may brighten within the round, up to what the images hold, and long steps would then overshoot.
        light = 0.7 * energy.sample(local.pixels.mT).nan_to_num()
        moves = cloud.intensities.new_zeros(3, len(cloud), requires_grad=True)
        if expected is None:
            local.rescale(1 / cloud.intensities.maximum(light.square().mean(0).sqrt()).clamp_min(sparsity.knee))
            variables: _Intensities | _Shapes = _Intensities(cloud, (len(fit.rig) * second.height) ** -0.5, sparsity)
        else:
            variables = _Shapes(fit, local, cloud, light, sparsity, expected)
            local.rescale((second.shift / variables.stiffness).sqrt())
        limit = _MAX_MOVE * width.clamp_min(1) * (len(fit.rig) * second.shift) ** 0.5 / local.scales
        proxes = [lambda x, _: x.clamp(-limit, limit), *variables.proxes()]
        block = {"params": [moves, *variables.tensors], "prox": proxes}
        optimizer = IPALM([block], self.inertia, self.lipschitz, test_every=steps)
        optimizer.minimize(lambda: local(moves, *variables.arguments()), steps=steps)
        return variables.applied(cloud, local, moves.detach())

    def cost(self, fit: FrameFit, sparsity: Sparsity) -> float:
        """The energy of the `fit`: its squared residuals, clipped against glints, and the `sparsity` penalty."""
        penalty = float((fit.drawn.intensities / sparsity.knee).log1p().sum()) * sparsity.slope * sparsity.knee
        return fit.clipped_squares + 2 * math.pi * fit.width**2 * len(fit.rig) * penalty


def _joined(fit: FrameFit, new: Cloud) -> tuple[Cloud, Tensor | None]:
    """The particles, decoys and `new` ones in an order that is quick to draw, and the mean of their shapes' prior."""
    old = fit.drawn
    positions = torch.cat([old.positions, new.positions])
    order = spatial_order(positions)
    if old.shapes is None:
        return old.joined(new)[order], None
    expected = expected_shapes(fit.particles, positions)
    new = new.changed(shapes=expected[len(old) :]) if new.shapes is None else new
    return old.joined(new)[order], expected[order]


class _Intensities:
    """One intensity for each particle, in multiples of `unit`."""

    def __init__(self, cloud: Cloud, unit: Tensor, sparsity: Sparsity) -> None:
        self.unit = float(unit)
        self.sparsity = sparsity
        self.tensors = [(cloud.intensities / self.unit).requires_grad_()]

    def proxes(self) -> list[Callable[[Tensor, float], Tensor]]:
        return [lambda x, step: (x - step / self.unit * self.sparsity.derivative(x * self.unit)).clamp_min(0)]

    def arguments(self) -> tuple[Tensor, ...]:
        return (self.tensors[0] * self.unit,)

    def applied(self, cloud: Cloud, local: LocalEnergy, moves: Tensor) -> Cloud:
        return cloud.changed(positions=local.positions(moves), intensities=self.tensors[0].detach() * self.unit)


class _Shapes:
    """Each image's height (K, N) and other shapes (5, K, N), in units of their own, and the proxes of their priors."""

    def __init__(
        self, fit: FrameFit, local: LocalEnergy, cloud: Cloud, light: Tensor, sparsity: Sparsity, expected: Tensor
    ) -> None:
        assert cloud.shapes is not None
        self.sparsity = sparsity
        self.spread = fit.state.spread
        self.prior_weight = 2 * fit.whitening.variance(local.pixels.mT)
        shapes, self.expected = (t.permute(1, 2, 0).contiguous() for t in (cloud.shapes, expected))
        heights = cloud.intensities * (1 + shapes[GAIN])
        units = Spots(local.pixels.mT, local.gains, local.widths, local.slants)
        units = units.reshaped(torch.cat([0 * shapes[:WIDE], shapes[WIDE:]]))
        second = curvature(spots_width(units), local.energy.sharpen)
        peaks = (units.peaks * heights).maximum(light).clamp_min(sparsity.knee)
        self.stiffness = (second.shift * peaks**2).mean(0)
        self.height_unit = (second.height * units.peaks**2).amax(0).rsqrt()
        leaning = (1 - units.slants**2) ** -1 if units.slants is not None else 1
        seconds = second.stretch, second.stretch, second.slant * leaning, second.shift, second.shift
        self.width = float(local.widths.median())
        self.shape_unit = (torch.stack(seconds) * leaning).rsqrt() / peaks
        self.tensors = [t.requires_grad_() for t in (heights / self.height_unit, shapes[WIDE:] / self.shape_unit)]

    def proxes(self) -> list[Callable[[Tensor, float], Tensor]]:
        return [self.shrink, self.reshape]

    def shrink(self, x: Tensor, step: float) -> Tensor:
        """The dimmer a particle, the less its views may differ, so that a ghost cannot persist in some of them."""
        unit = self.height_unit
        mean = x.mean(0)
        intensity = (mean - step / (len(x) * unit) * self.sparsity.derivative(mean * unit)).clamp_min(0)
        allowed = (self.spread.gain * intensity) ** 2
        own = (x - mean * (1 + self.expected[GAIN])) * allowed / (allowed + step * self.prior_weight.mean(0))
        return (intensity * (1 + self.expected[GAIN]) + own).clamp_min(0)

    def reshape(self, x: Tensor, step: float) -> Tensor:
        asked = x * self.shape_unit - self.expected[WIDE:]
        variance = step * self.prior_weight * self.shape_unit**2
        _, size, shape, shift = self.spread
        weights = 1 / (variance[:2] + shape**2)
        common = (weights * asked[:2]).sum((0, 1)) / (weights.sum((0, 1)) + size**-2)
        widths = common + (asked[:2] - common) * shape**2 * weights
        spreads = x.new_tensor([2 * shape, shift * self.width, shift * self.width])[:, None, None]
        shapes = torch.cat([widths, asked[2:] / (1 + variance[2:] / spreads**2)]) + self.expected[WIDE:]
        limits = x.new_tensor([_MAX_RESHAPING] * 3 + [_MAX_MOVE * max(self.width, 1)] * 2)[:, None, None]
        return shapes.clamp(-limits, limits) / self.shape_unit

    def arguments(self) -> tuple[Tensor, ...]:
        heights, shapes = self.tensors
        return heights * self.height_unit, torch.nn.functional.pad(shapes * self.shape_unit, (0, 0, 0, 0, 1, 0))

    def applied(self, cloud: Cloud, local: LocalEnergy, moves: Tensor) -> Cloud:
        heights, shapes = (t.detach() for t in self.arguments())
        intensities = heights.mean(0)
        shapes[GAIN] = heights / intensities.clamp_min(1e-12) - 1
        # What the images' shifts have in common is a move of the particle. Only the weak prior would say so.
        slopes = weighted = local.slopes.flatten(1, 2).permute(2, 1, 0)
        shifts = (shapes[RIGHT:] - self.expected[RIGHT:]).permute(2, 1, 0).flatten(1)[..., None]
        usual = 2 * self.spread.shift * self.width
        for _ in range(4):  # Cauchy weights, so that a view with another particle's light does not move the others
            common = torch.linalg.solve(weighted.mT @ slopes, weighted.mT @ shifts)
            misses = (shifts - slopes @ common).view(len(cloud), -1, 2).square().sum(2).repeat_interleave(2, 1)
            weighted = slopes / (1 + misses / usual**2)[..., None].clamp_max(100)
        shapes[RIGHT:] -= (slopes @ common).view(len(cloud), -1, 2).permute(2, 1, 0)
        positions = local.positions(moves + common[..., 0].T)
        return Cloud(positions, intensities, cloud.decoy, shapes.permute(2, 0, 1).contiguous())
