"""The paper's flow from intensity volumes."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpiv.core import Callback, FlowField, Particles, Volume
from torchpiv.core.checks import as_float
from torchpiv.core.events import ignore
from torchpiv.core.field import resample
from torchpiv.errors import InputError, require_positive
from torchpiv.flow.estimate import FlowEstimate
from torchpiv.flow.method import FlowProblem
from torchpiv.flow.variational.costs import QuadraticCost
from torchpiv.flow.variational.pyramid import Level, Linearize, coarse_to_fine, voxel_for
from torchpiv.flow.variational.settings import VariationalSettings
from torchpiv.flow.variational.sparse import check_landing
from torchpiv.flow.variational.windows import cell_sums, find_edges, unpack, window_taps
from torchpiv.neighbors.blur import blur_

_STRENGTH = 5.0  # lambda at `weight` 1, for volumes whose mean squared gradient is 1
_SMOOTHING = 0.6  # voxels, at the finest level; coarser ones add what their downsampling calls for
_FAINT = 0.04  # of the intensity that holds half of a volume's energy


@dataclass(frozen=True)
class DenseSettings(VariationalSettings):
    """Variational flow on intensity volumes; see also `VariationalSettings`.

    Attributes:
        window: The side of the interrogation window.
    """

    window: float = 13.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(window=self.window)

    def estimate(self, problem: FlowProblem, callback: Callback) -> FlowEstimate:
        """`volume_flow` between the problem's intensity volumes, or else between the `splat`s of its particles."""
        frames, volume = (problem.first, problem.second), problem.volume
        voxel = voxel_for(replace(self, voxel=self.voxel or problem.voxel), *frames)
        first, second = problem.intensities or (splat(frame, volume, voxel) for frame in frames)
        flow = volume_flow(first, second, volume, problem.dt, replace(self, voxel=voxel), callback)
        flow.estimated["landing_miss"] = check_landing(flow.field, *frames)
        return flow

    def between_volumes(self, first: Tensor, second: Tensor, unit: str, dt: float, callback: Callback) -> FlowEstimate:
        """See `FlowMethod`."""
        volume = Volume([0, 0, 0], [(count - 1) * (self.voxel or 1.0) for count in first.shape], unit)
        return volume_flow(first, second, volume, dt, self, callback)


def splat(particles: Particles, volume: Volume, voxel: float) -> Tensor:
    """An intensity volume (X, Y, Z) that spans `volume`, with each particle shared among its 8 voxels."""
    shape = volume.voxel_shape(voxel)
    particles = particles[volume.contains(particles.positions)]
    last = volume.size.new_tensor(shape) - 1
    at = (particles.positions - volume.min) / volume.size * last
    cell = at.floor().minimum(last - 1)
    out = torch.zeros(shape, dtype=torch.float32, device=at.device)
    for corner in torch.cartesian_prod(*[at.new_tensor([0, 1])] * 3):
        weights = (1 - (cell + corner - at).abs()).prod(1) * particles.intensities
        out.index_put_(tuple((cell + corner).long().T), weights.float(), accumulate=True)
    return out


def _at_scale(volume: Tensor, shrink: float) -> Tensor:
    """A smoothed copy with `shrink` times as many voxels along each axis."""
    shape = tuple(max(4, round((count - 1) * shrink) + 1) for count in volume.shape)
    sigma = _SMOOTHING / shrink**2
    taps = [math.exp(-0.5 * (i / sigma) ** 2) for i in range(-math.ceil(2.5 * sigma), math.ceil(2.5 * sigma) + 1)]
    copy = volume.clone() if shape == volume.shape else resample(volume[None], shape)[0]
    return blur_(copy[..., None], tuple(tap / sum(taps) for tap in taps))[..., 0]


@torch.no_grad()
def volume_flow(
    first: Tensor,
    second: Tensor,
    volume: Volume,
    dt: float = 1.0,
    settings: DenseSettings | None = None,
    callback: Callback = ignore,
) -> FlowEstimate:
    """The flow between two intensity volumes (X, Y, Z), anchored at the start of the displacement.

    Their outermost voxels lie on the faces of `volume`, and their background is about 0.
    """
    require_positive(dt=dt)
    settings, (first, second) = settings or DenseSettings(), (as_float(t).float().contiguous() for t in (first, second))
    if first.ndim != 3 or first.shape != second.shape or not 4 <= min(first.shape) <= max(first.shape) < 1 << 15:
        raise InputError(
            f"the volumes must have one shape (X, Y, Z), from 4 to 32767 a side, "
            f"not {tuple(first.shape)} and {tuple(second.shape)}"
        )
    norms = [float(torch.linalg.vector_norm(t.flatten(1), dim=1).norm()) for t in (first, second)]
    if not all(0 < norm < math.inf for norm in norms):
        raise InputError("a volume is empty, or holds NaN or infinity")
    volume = volume.to(first.device)
    voxel = settings.voxel or float((volume.size / (volume.size.new_tensor(first.shape) - 1)).mean())

    def at_level(level: Level) -> Linearize:
        later = _at_scale(second, voxel / level.scale)
        some = later[:: 1 + len(later) // 16]
        edges = find_edges(later, _FAINT * float(some.pow(3).sum() / some.square().sum().clamp_min(1e-30)))
        del later, some
        earlier = _at_scale(first, voxel / level.scale).mul_(norms[1] / norms[0])
        voxels = (volume.size.new_tensor(earlier.shape) - 1).float() / (volume.size.new_tensor(level.shape) - 1).float()
        taps = window_taps(settings.window / settings.grid_step)
        energy = float(torch.linalg.vector_norm(edges.values[:, 1:])) ** 2 / math.prod(level.shape) * sum(taps) ** 3
        weight = float(settings.weight) * _STRENGTH / settings.grid_step**2 / max(energy, 1e-30)

        def linearize(v: Tensor, done: float) -> tuple[QuadraticCost, Tensor]:
            sums = blur_(cell_sums(earlier, edges, v.movedim(0, 3) * voxels), taps).mul_(weight)
            matrix, vector = unpack(sums)
            units = voxels[:, None, None, None]
            return QuadraticCost(matrix.mul_(units[:, None] * units), vector.mul_(units)), sums[..., 9].mean()

        return linearize

    steps, multiplier = coarse_to_fine(at_level, volume, voxel, settings, callback)
    lit = torch.nn.functional.adaptive_max_pool3d(first[None], steps.shape[:3])[0, ..., None]
    support = blur_(lit, window_taps(settings.window / settings.grid_step))[..., 0] > _FAINT * lit.max()
    return FlowEstimate(
        FlowField(steps / dt, volume, dt, 0.0, support=support), estimated={"voxel": voxel}, multiplier=multiplier
    )
