"""The paper's flow: descriptor costs and a regularizer, minimised coarse to fine with warping."""

import torch
from torch import Tensor, nn

from torchpiv.core import Event, FlowField, Particles, Volume
from torchpiv.core.backend import fused
from torchpiv.core.events import Callback
from torchpiv.core.field import interpolate, resample
from torchpiv.errors import InputError, doubt
from torchpiv.flow.data_term import DescriptorCost
from torchpiv.flow.descriptor import Descriptor
from torchpiv.flow.estimate import FlowEstimate
from torchpiv.flow.linear_cost import LinearCost
from torchpiv.flow.regularizer import QuadraticRegularizer
from torchpiv.flow.settings import DescriptorSettings
from torchpiv.flow.similarity import NCC, SSD
from torchpiv.neighbors import nearest, radius_sum
from torchpiv.neighbors.cells import typical_spacing
from torchpiv.optim import ChambollePock

_PAPER_DENSITY = 3e-4  # particles per voxel, for which the paper chose its radii
_TAU = 0.3
_LAST_STEP = 0.1  # a level's last warp may move this share of what its first may
_SETTLING = 8  # times the iterations in the very last warp, so that the constraint is met
_PROBE = 0.5  # voxels between the centre and each of the six points
_SIX_POINT_WEIGHT = 0.08  # differences take in the descriptor's jumps, which make them far steeper


def _data_term(settings: DescriptorSettings) -> tuple[DescriptorCost, float]:
    """The cost, and lambda."""
    descriptor = (
        getattr(Descriptor, settings.descriptor)() if isinstance(settings.descriptor, str) else settings.descriptor
    )
    if not isinstance(descriptor, Descriptor):
        raise InputError(f"descriptor must be a name or a Descriptor, not a {type(descriptor).__name__}")
    similarity = settings.similarity
    module: nn.Module = {"ssd": SSD, "ncc": NCC}[similarity]() if isinstance(similarity, str) else similarity
    weight = settings.weight * getattr(module, "strength", 1.0)
    return DescriptorCost(descriptor, module), weight * (
        _SIX_POINT_WEIGHT if settings.linearization == "six-point" else 1
    )


def _minimize(v: Tensor, optimizer: ChambollePock, cost: LinearCost, iterations: int) -> None:
    regularizer = optimizer.term
    optimizer.param_groups[0]["prox"] = cost.prox
    if fused(v) and type(regularizer) is QuadraticRegularizer:
        from torchpiv.kernels import primal_dual as kernel

        ahead = torch.empty_like(v)
        optimizer.fused = lambda x, y, tau, sigma: kernel.step_(
            x, y, ahead, cost, (tau, sigma), regularizer.shrinkage(sigma)
        )
    optimizer.minimize(steps=iterations)


@torch.no_grad()
def descriptor_flow(
    first: Particles,
    second: Particles,
    volume: Volume,
    dt: float,
    settings: DescriptorSettings,
    callback: Callback,
) -> FlowEstimate:
    """The flow from `first` to `second`, anchored at the start of the displacement.

    Each warp moves the first frame's particles along the current flow and compares their descriptor at
    `x + v` with the second frame's at `x + v + dv`, linearised in dv.
    """
    if min(len(first), len(second)) < 2 or min(float(f.intensities.mean()) for f in (first, second)) <= 0:
        raise InputError("the descriptor flow needs at least 2 particles with positive intensities in each frame")
    voxel = settings.voxel or typical_spacing(first.positions) * _PAPER_DENSITY ** (1 / 3)
    data, weight = _data_term(settings)
    data.to(first.positions.device)
    box = Volume(-volume.size / 2, volume.size / 2)  # centred, so that float32 is enough
    first, second = (
        Particles((frame.positions - volume.centre).float(), (frame.intensities / frame.intensities.mean()).float())
        for frame in (first, second)
    )
    regularizer = QuadraticRegularizer(settings.alpha)
    steps, total = first.positions.new_zeros(3, 2, 2, 2), settings.levels * settings.warps
    for level in range(settings.levels):
        scale = voxel / settings.ratio ** (settings.levels - 1 - level)
        shape = box.grid_shape(settings.grid_step * scale)
        cell = (box.size / (box.size.new_tensor(shape) - 1)).float()[:, None, None, None]
        nodes = box.nodes(shape).float()
        v = (resample(steps, shape) / cell).contiguous()
        optimizer = ChambollePock([v], regularizer, tau=_TAU)
        for warp in range(settings.warps):
            steps = (v * cell).movedim(0, 3)
            warped = Particles(first.positions + interpolate(steps, box, first.positions), first.intensities)
            probe = _PROBE * scale if settings.linearization == "six-point" else 0.0
            costs, gradients = data.linearize((nodes + steps).view(-1, 3), warped, second, scale, probe)
            slope = gradients.T.reshape(3, *shape).contiguous().mul_(weight * cell)
            done = level * settings.warps + warp + 1
            limit = settings.max_step / settings.grid_step * _LAST_STEP ** (warp / max(settings.warps - 1, 1))
            _minimize(
                v,
                optimizer,
                LinearCost(slope, v.clone(), limit),
                settings.iterations * (_SETTLING if done == total else 1),
            )
            callback(Event("flow", done, total, {"data": float(costs.mean())}))
        steps = v * cell

    steps = steps.movedim(0, 3)
    landed = first.positions + interpolate(steps, box, first.positions)
    miss = float(nearest(landed, second.positions, 1)[1].median())
    if miss > 0.2 * typical_spacing(second.positions):  # by chance it is 0.55 spacings
        doubt(
            "the flow does not carry the first frame's particles onto the second's: the frames are unrelated, "
            "many particles are ghosts, or the motion is too large for the pyramid (use the default method)"
        )
    counts = radius_sum(
        nodes.view(-1, 3),
        first.positions,
        torch.ones_like(first.positions[:, :1]),
        data.descriptor.radius * voxel,
    )
    field = FlowField(steps / dt, volume, dt, anchor=0.0, support=counts.view(shape) > 0)
    return FlowEstimate(field, estimated={"voxel": voxel, "landing_miss": miss})
