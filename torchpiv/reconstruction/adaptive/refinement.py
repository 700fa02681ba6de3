"""Fitting the particles of one round to the images."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.optim.ipalm import IPALM
from torchpiv.reconstruction.adaptive.variety import Variety
from torchpiv.reconstruction.adaptive.views import curvature, spots_width
from torchpiv.reconstruction.cloud import GAIN, RIGHT, WIDE, Cloud
from torchpiv.reconstruction.energy import ImageEnergy, LocalEnergy, Spots

_MAX_MOVE = 2.0  # pixels in one round: further, and the particle has lost its blob
_MAX_RESHAPING = 0.9  # in the logarithm of a width, or in slant
_USUAL_SHIFT = 2.0  # deviations: a view whose blob lies further off counts less
_INERTIA = 0.8
# Overlapping blobs raise the curvature from 1 to about this. The descent test would allow less, as it
# sums over all particles and so overlooks a few clusters that oscillate.
_LIPSCHITZ = 4.0


class Sparsity(NamedTuple):
    """The penalty `slope * knee * log(1 + intensity / knee)`.

    It lets rivals for one peak starve each other but hardly dims a bright particle.
    """

    slope: float
    knee: float

    def pull(self, intensities: Tensor) -> Tensor:
        """Its derivative."""
        return self.slope / (1 + intensities.clamp_min(0) / self.knee)


class LooksPrior(NamedTuple):
    """Gaussian priors about `expected` (N, 6, K) looks, weighed against residuals of variance `murk` (K, N)."""

    variety: Variety
    expected: Tensor
    murk: Tensor


def refine(energy: ImageEnergy, cloud: Cloud, steps: int, sparsity: Sparsity, prior: LooksPrior | None = None) -> Cloud:
    """Take `steps` of iPALM on positions, intensities and, given their `prior`, looks, all together.

    Variables are scaled so that every isolated particle has a Hessian near the identity, which lets one
    step length suit bright and dim particles, and depth as well as the image plane.
    """
    if not len(cloud):
        return cloud
    rig, intensities = energy.rig, cloud.intensities
    width = energy.mean_widths(cloud.positions).mean()
    second = curvature(width, energy.sharpen)
    basis = torch.linalg.cholesky((rig.metric * second.shift).inverse())
    local = LocalEnergy(energy, cloud.positions, basis, cloud.decoy)
    # A particle may brighten within the round, up to what the images hold, and long steps would then overshoot.
    light = 0.7 * energy.sample(local.pixels.mT).nan_to_num()
    moves = intensities.new_zeros(3, len(cloud), requires_grad=True)
    if prior is None:
        local.rescale(1 / intensities.maximum(light.square().mean(0).sqrt()).clamp_min(sparsity.knee))
        variables: _Alike | _Varied = _Alike(intensities, (len(rig) * second.height) ** -0.5, sparsity)
    else:
        variables = _Varied(local, cloud, light, sparsity, prior)
        local.rescale((second.shift / variables.stiffness).sqrt())
    limit = _MAX_MOVE * width.clamp_min(1) * (len(rig) * second.shift) ** 0.5 / local.scales

    def confine(x: Tensor, step: float) -> Tensor:
        return x.clamp(-limit, limit)

    block = {"params": [moves, *variables.tensors], "prox": [confine, *variables.proxes()]}
    optimizer = IPALM([block], _INERTIA, _LIPSCHITZ, test_every=steps)
    optimizer.minimize(lambda: local(moves, *variables.arguments()), steps=steps)
    return variables.applied(cloud, local, moves.detach())


class _Alike:
    """One intensity for each particle, in multiples of `unit`."""

    def __init__(self, intensities: Tensor, unit: Tensor, sparsity: Sparsity) -> None:
        self.unit, self.sparsity = float(unit), sparsity
        self.tensors = [(intensities / self.unit).requires_grad_()]

    def proxes(self) -> list[Callable[[Tensor, float], Tensor]]:
        return [self.shrink]

    def shrink(self, x: Tensor, step: float) -> Tensor:
        return (x - step / self.unit * self.sparsity.pull(x * self.unit)).clamp_min(0)

    def arguments(self) -> tuple[Tensor, ...]:
        return (self.tensors[0] * self.unit,)

    def applied(self, cloud: Cloud, local: LocalEnergy, moves: Tensor) -> Cloud:
        return cloud.changed(positions=local.positions(moves), intensities=self.tensors[0].detach() * self.unit)


class _Varied:
    """Each blob's height (K, N) and other looks (5, K, N), in units of their own, and the proxes of their priors."""

    def __init__(self, local: LocalEnergy, cloud: Cloud, light: Tensor, sparsity: Sparsity, prior: LooksPrior) -> None:
        assert cloud.looks is not None
        self.sparsity, self.variety, self.heat = sparsity, prior.variety, 2 * prior.murk
        looks, self.expected = (t.permute(1, 2, 0).contiguous() for t in (cloud.looks, prior.expected))
        heights = cloud.intensities * (1 + looks[GAIN])
        units = Spots(local.pixels.mT, local.gains, local.widths, local.slants).varied(
            torch.cat([0 * looks[:WIDE], looks[WIDE:]])
        )
        second = curvature(spots_width(units), local.energy.sharpen)
        peaks = (units.peaks * heights).maximum(light).clamp_min(sparsity.knee)
        self.stiffness = (second.shift * peaks**2).mean(0)
        self.height_unit = (second.height * units.peaks**2).amax(0).rsqrt()
        leaning = (1 - units.slants**2) ** -1 if units.slants is not None else 1
        seconds = second.stretch, second.stretch, second.slant * leaning, second.shift, second.shift
        self.width = float(local.widths.median())
        self.shape_unit = (torch.stack(seconds) * leaning).rsqrt() / peaks
        self.tensors = [
            (heights / self.height_unit).requires_grad_(),
            (looks[WIDE:] / self.shape_unit).requires_grad_(),
        ]

    def proxes(self) -> list[Callable[[Tensor, float], Tensor]]:
        return [self.shrink, self.reshape]

    def shrink(self, x: Tensor, step: float) -> Tensor:
        """The dimmer a particle, the less its views may differ, so that a ghost cannot live on in some of them."""
        unit, mean = self.height_unit, x.mean(0)
        intensity = (mean - step / (len(x) * unit) * self.sparsity.pull(mean * unit)).clamp_min(0)
        allowed = (self.variety.gain * intensity) ** 2
        own = (x - mean * (1 + self.expected[GAIN])) * allowed / (allowed + step * self.heat.mean(0))
        return (intensity * (1 + self.expected[GAIN]) + own).clamp_min(0)

    def reshape(self, x: Tensor, step: float) -> Tensor:
        asked, doubt = x * self.shape_unit - self.expected[WIDE:], step * self.heat * self.shape_unit**2
        _, size, shape, shift = self.variety
        weights = 1 / (doubt[:2] + shape**2)
        common = (weights * asked[:2]).sum((0, 1)) / (weights.sum((0, 1)) + size**-2)
        widths = common + (asked[:2] - common) * shape**2 * weights
        spreads = x.new_tensor([2 * shape, shift * self.width, shift * self.width])[:, None, None]
        looks = torch.cat([widths, asked[2:] / (1 + doubt[2:] / spreads**2)]) + self.expected[WIDE:]
        limits = x.new_tensor([_MAX_RESHAPING] * 3 + [_MAX_MOVE * max(self.width, 1)] * 2)[:, None, None]
        return looks.clamp(-limits, limits) / self.shape_unit

    def arguments(self) -> tuple[Tensor, ...]:
        heights, shapes = self.tensors
        return heights * self.height_unit, torch.nn.functional.pad(shapes * self.shape_unit, (0, 0, 0, 0, 1, 0))

    def applied(self, cloud: Cloud, local: LocalEnergy, moves: Tensor) -> Cloud:
        heights, looks = (t.detach() for t in self.arguments())
        intensities = heights.mean(0)
        looks[GAIN] = heights / intensities.clamp_min(1e-12) - 1
        # What the blobs' shifts have in common is a move of the particle. Only the weak prior would say so.
        slopes = local.slopes.flatten(1, 2).permute(2, 1, 0)
        shifts = (looks[RIGHT:] - self.expected[RIGHT:]).permute(2, 1, 0).flatten(1)[..., None]
        weighted, usual = slopes, _USUAL_SHIFT * self.variety.shift * self.width
        for _ in range(4):  # a view that is hidden or has another particle's light must not drag the others along
            common = torch.linalg.solve(weighted.mT @ slopes, weighted.mT @ shifts)
            misses = (shifts - slopes @ common).view(len(cloud), -1, 2).square().sum(2).repeat_interleave(2, 1)
            weighted = slopes / (1 + misses / usual**2)[..., None].clamp_max(100)
        looks[RIGHT:] -= (slopes @ common).view(len(cloud), -1, 2).permute(2, 1, 0)
        positions = local.positions(moves + common[..., 0].T)
        return Cloud(positions, intensities, cloud.decoy, looks.permute(2, 0, 1).contiguous())
