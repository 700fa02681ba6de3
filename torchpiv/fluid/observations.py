"""Smoothed tracks as the fit's data: velocity and surface force at the tracers, in cells and frames, with weights."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.core import Tracks
from torchpiv.flow.field.kriging import krige, liveliness
from torchpiv.flow.field.likelihood import NEIGHBOURS, PriorSearch, others, subsample
from torchpiv.flow.field.prior import Prior
from torchpiv.fluid.box import FourierBox
from torchpiv.fluid.energies import Samples
from torchpiv.neighbors.cells import spatial_order

FEWEST = 50  # tracers in a frame
_POTENTIAL = 3.0  # the `compressibility` of a prior without curl
_HELD, _LARGEST_SHARE = 400, 0.1  # tracks in a frame, and of all
_OUTLIER = 4.0  # deviations from its neighbours' prediction, beyond which a sample counts as that much noisier
_BEYOND = 2.0  # cells outside the volume within which tracers still count
_FLOOR = 1e-4  # of the vectors' size: what float32 and the stencil can follow


def surprise(positions: Tensor, prior: Prior, values: Tensor) -> tuple[Tensor, Tensor]:
    """How neighbours predict `values` (N, 3): the variances (N, 3), and the squared miss (N,) beyond all reason."""
    values, pool = values - values.mean(0), torch.ones_like(values[:, 0], dtype=torch.bool)
    for _ in range(2):  # the second time without the outliers, which cast doubt on their neighbours
        own = torch.where(pool, pool.cumsum(0) - 1, -2)
        local = krige(
            prior, positions, others(positions, own, positions[pool], NEIGHBOURS), positions[pool], values[pool]
        )
        spreads = local.covariance.diagonal(dim1=1, dim2=2).clamp_min(0) + values.new_tensor(prior.noise)
        spreads = spreads * liveliness(local).nan_to_num(1)[:, None]
        excess = ((local.mean.nan_to_num() - values).square() - _OUTLIER**2 * spreads).mean(1).clamp_min(0)
        pool = excess <= excess.median()
    return spreads, excess


def learn_prior(positions: Tensor, values: Tensor, potential: bool = False) -> Prior:
    """The prior under which vectors `values` (N, 3) at `positions` (N, 3) best predict each other, outliers aside."""
    search = PriorSearch(_POTENTIAL * potential)
    excess = surprise(positions, search(positions, values, samples=500, steps=6), values)[1]
    usual = excess <= excess.median()
    return search(positions[usual], values[usual], samples=1000, steps=12)


@dataclass
class Measured:
    """One kind of vector at one frame's tracers. All are (N, 3).

    Attributes:
        values: The vectors.
        variances: Of their measurement.
        spreads: The variances with which their neighbours predict them.
    """

    values: Tensor
    variances: Tensor
    spreads: Tensor

    def judge(self, positions: Tensor, prior: Prior, rest: Tensor) -> None:
        """Compare the unexplained `rest` (N, 3) of each vector with its neighbours'; distrust those that stand out."""
        if len(positions) > 1:
            self.spreads, excess = surprise(positions, prior, rest)
            self.variances = self.variances + excess[:, None]
        self.variances = self.variances + _FLOOR**2 * sum(prior.variances)

    def noise(self, share: float) -> Tensor:
        """The variances (N, 3) about a model that misses `share` of what the neighbours miss."""
        return self.variances + share**2 * self.spreads


class Frame(NamedTuple):
    """One frame's tracers at world `positions` (N, 3); those `held` (N,) are kept out to judge the fit.

    The `surface_force` per unit mass, -grad p + nu lap u, is their acceleration less the known body `force` (N, 3).
    """

    positions: Tensor
    velocity: Measured
    surface_force: Measured
    force: Tensor | None
    held: Tensor

    @property
    def measured(self) -> tuple[Measured, Measured]:
        """The velocity and the surface force."""
        return self.velocity, self.surface_force

    def samples(self, box: FourierBox, shares: tuple[float, float]) -> tuple[Samples, Samples]:
        """Velocity and surface force of the tracers that are not held out, each with the `noise` of its share."""
        rows = ~self.held
        stencil = box.stencil(self.positions[rows])
        velocity, surface_force = (
            Samples(stencil, *(x[rows].T.to(box.dtype).contiguous() for x in (kind.values, kind.noise(share))))
            for kind, share in zip(self.measured, shares, strict=True)
        )
        return velocity, surface_force


class Observations:
    """The tracers of a window, frame by frame. `force` (R, 3) belongs to the rows of `tracks`.

    Attributes:
        numbers: The frames' numbers.
        drift: (3,) the velocity that all others are relative to: the mean, or with `drifting` false 0.
        typical: The index of a full frame near the middle, where tracks are surest.
        count: The tracers in a frame, on average.
    """

    def __init__(self, tracks: Tracks, force: Tensor | None, dt: float, box: FourierBox, drifting: bool) -> None:
        assert tracks.velocities is not None and tracks.accelerations is not None
        self.numbers = range(int(tracks.frames.min()), int(tracks.frames.max()) + 1)
        units = tracks.positions.new_tensor([[dt], [dt**2]], dtype=torch.float64) / box.cell
        inside = box.volume.grown(_BEYOND * box.cell).contains(tracks.positions)
        self.drift = tracks.velocities[inside].double().mean(0) * units[0] * drifting
        numbers = tracks.numbers[inside].unique()
        share = min(_HELD * len(self.numbers) / int(inside.sum()), _LARGEST_SHARE)
        held = numbers[subsample(len(numbers), math.ceil(share * len(numbers)), numbers.device)]
        self.frames: list[Frame] = []
        for number in self.numbers:
            rows = ((tracks.frames == number) & inside).nonzero()[:, 0]
            rows = rows[spatial_order(tracks.positions[rows])]
            pushed = None if force is None else force[rows].double() * units[1]
            values = torch.stack([tracks.velocities[rows], tracks.accelerations[rows]], 1).double() * units
            values[:, 0] -= self.drift
            values[:, 1] -= 0 if pushed is None else pushed
            variances = 0 * values if tracks.std is None else (tracks.std[rows, 1:] * units).square()
            velocity, surface_force = map(Measured, values.unbind(1), variances.unbind(1), (0 * variances).unbind(1))
            out = torch.isin(tracks.numbers[rows], held)
            self.frames.append(Frame(tracks.positions[rows].double(), velocity, surface_force, pushed, out))
        counts = [len(frame.positions) for frame in self.frames]
        full = [index for index, count in enumerate(counts) if count >= 0.8 * max(counts)]
        self.typical, self.count = full[len(full) // 2], sum(counts) / len(counts)
