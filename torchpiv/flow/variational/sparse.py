"""The paper's flow from sparse descriptors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchpiv.core import Callback, FlowField, Particles, Volume
from torchpiv.core.checks import as_float
from torchpiv.core.field import interpolate
from torchpiv.errors import InputError, doubt, require_choice, require_count, require_positive, require_switch
from torchpiv.flow.estimate import FlowEstimate
from torchpiv.flow.method import FlowProblem
from torchpiv.flow.variational.costs import Cost, DampedCost, LinearCost
from torchpiv.flow.variational.data_term import DataTerm, DescriptorCost, slabs
from torchpiv.flow.variational.descriptor import Descriptor
from torchpiv.flow.variational.match import LearnedMatch
from torchpiv.flow.variational.pyramid import Level, Linearize, coarse_to_fine, voxel_for
from torchpiv.flow.variational.settings import VariationalSettings
from torchpiv.flow.variational.similarity import NCC, SSD
from torchpiv.neighbors import nearest
from torchpiv.neighbors.spacing import typical_spacing

_LAST_STEP = 0.1  # a level's last warp may move this share of what its first may
_STALLED = 0.9  # the share of the cost for each particle that a level leaves once the motion has been found
_PROBE = 0.5  # voxels between the centre and each of the six points
_SIX_POINT_WEIGHT = 0.25  # differences take in the descriptor's jumps, which make them far steeper


@dataclass(frozen=True)
class DescriptorSettings(VariationalSettings):
    """Variational flow on sparse descriptors; see also `VariationalSettings`.

    Attributes:
        max_step: How far the first warp of a level may move a node; later ones move less.
        similarity: "ssd", "ncc", "learned", a module that maps two (M, V) batches to (M,) costs, or a `DataTerm`.
            Its attribute `strength`, if it has one, multiplies `weight`.
        descriptor: "layered", "regular", a `Descriptor`, or a list of [x, y, z] vertices.
        linearization: "autograd", or "six-point" for the paper's least-squares fit to six costs.
        differentiable: Record the solver for autograd.
        gradient: "unrolled" is exact, and takes memory for every iteration. "implicit" takes none for them.
        recorded_warps: Record only so many of the last warps; the earlier ones count as a fixed start.
        fixed_weight: True keeps lambda as it is, where a similarity with a `tolerance` would lower it among ghosts.
            A `differentiable` flow always does.
    """

    max_step: float = 0.25
    similarity: str | nn.Module = "ssd"
    descriptor: str | nn.Module | list[list[float]] = "layered"
    linearization: str = "autograd"
    differentiable: bool = False
    gradient: str = "unrolled"
    recorded_warps: int | None = None
    fixed_weight: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(max_step=self.max_step)
        if not isinstance(self.similarity, nn.Module):
            require_choice("similarity", self.similarity, ("ssd", "ncc", "learned"))
        if not isinstance(self.descriptor, nn.Module | list):
            require_choice("descriptor", self.descriptor, ("layered", "regular"))
        require_choice("linearization", self.linearization, ("autograd", "six-point"))
        require_choice("gradient", self.gradient, ("unrolled", "implicit"))
        require_count(recorded_warps=self.recorded_warps)
        require_switch(fixed_weight=self.fixed_weight)
        if self.differentiable and self.solver != "primal-dual":
            raise InputError("only the primal-dual solver is differentiable")

    def estimate(self, problem: FlowProblem, callback: Callback) -> FlowEstimate:
        """See `FlowMethod`."""
        settings = replace(self, voxel=self.voxel or problem.voxel)
        return descriptor_flow(problem.first, problem.second, problem.volume, problem.dt, settings, callback)


def _data_term(settings: DescriptorSettings) -> tuple[Any, float | Tensor]:
    """A module that is a `DataTerm`, and lambda."""
    layout, similarity = settings.descriptor, settings.similarity
    if isinstance(layout, list):
        layout = Descriptor(as_float(layout))
    descriptor = getattr(Descriptor, layout)() if isinstance(layout, str) else layout
    if not isinstance(descriptor, Descriptor):
        raise InputError(f"descriptor must be a name, vertices or a Descriptor, not a {type(descriptor).__name__}")
    named: dict[str, Callable[[], nn.Module]] = {"ssd": SSD, "ncc": NCC, "learned": LearnedMatch.load}
    module = named[similarity]() if isinstance(similarity, str) else similarity
    weight, six = settings.weight * getattr(module, "strength", 1.0), settings.linearization == "six-point"
    if not isinstance(module, DataTerm):
        return DescriptorCost(descriptor, module, _PROBE * six), weight * (_SIX_POINT_WEIGHT if six else 1)
    if layout != "layered":
        raise InputError(f"{type(module).__name__} has a descriptor of its own; leave `descriptor` out")
    return module, weight


def check_landing(field: FlowField, first: Particles, second: Particles) -> float:
    """How near a quarter of the carried particles land to one of the next frame; warns if it is near chance."""
    miss = float(nearest(field.carry(first.positions), second.positions, 1)[1].quantile(0.25))
    if miss > 0.15 * typical_spacing(second.positions):  # by chance it is 0.41 spacings
        doubt(
            "the flow does not carry the first frame's particles onto the second's: the frames are unrelated, "
            "many particles are ghosts, or the motion is too large for the pyramid (use the default method)"
        )
    return miss


def descriptor_flow(
    first: Particles, second: Particles, volume: Volume, dt: float, settings: DescriptorSettings, callback: Callback
) -> FlowEstimate:
    """The flow from `first` to `second`, anchored at the start of the displacement.

    Each warp moves the first frame's particles along the current flow and compares their descriptor at
    `x + v` with the second frame's at `x + v + dv`, linearised in dv.
    """
    voxel, (data, full_weight) = voxel_for(settings, first, second), _data_term(settings)
    data.to(first.positions.device)
    record = settings.differentiable and torch.is_grad_enabled()
    # A module of the user's decides the precision; otherwise float32 is enough in a centred box.
    dtype = next(data.parameters(), first.positions if settings.differentiable else first.positions.float()).dtype
    box = Volume(-volume.size / 2, volume.size / 2)
    fixed, costs, least = settings.fixed_weight or settings.differentiable, list[Tensor](), list[Tensor]()
    scales = list[float]()  # of the levels so far: a descriptor's cost goes with the particles that it holds
    tolerance = None if fixed else getattr(getattr(data, "similarity", None), "tolerance", None)

    def at_level(level: Level) -> Linearize:
        weight = full_weight
        if tolerance and costs:
            least.append(torch.stack(costs).min())
        if tolerance and len(least) > 1:  # a cost that no longer falls comes from ghosts and lost partners
            lows = torch.stack([cost / scale**3 for cost, scale in zip(least, scales, strict=True)])
            stalled = (lows[1:] > _STALLED * lows[:-1]).any()
            weight = weight * (tolerance / least[-1]).clamp_max(1).where(stalled, 1)
        scales.append(level.scale)

        def linearize(v: Tensor, done: float) -> tuple[Cost, Tensor]:
            moves = interpolate(v.movedim(0, 3), box, a.positions) * level.cell.flatten()
            value, slope, curvature = data.on_grid(
                a, Particles(a.positions + moves, a.intensities), b, box, v, level.scale
            )
            costs.append(value)
            slope = slope * (weight * level.cell) if slope.requires_grad or record else slope.mul_(weight * level.cell)
            if curvature is not None:
                return DampedCost(slope, v.clone(), curvature * (weight * level.cell**2)), value
            limit = settings.max_step / settings.grid_step * _LAST_STEP**done
            return LinearCost(slope, v.clone(), limit), value

        return linearize

    with torch.set_grad_enabled(record):
        a, b = (
            Particles(
                (frame.positions - volume.centre).to(dtype), (frame.intensities / frame.intensities.mean()).to(dtype)
            )
            for frame in (first, second)
        )
        recorded = (settings.recorded_warps or settings.levels * settings.warps) * record
        implicit = settings.gradient == "implicit"
        steps, multiplier = coarse_to_fine(at_level, box, voxel, settings, callback, dtype, recorded, implicit)
    with torch.no_grad():
        reach = data.reach * voxel
        support = [
            nearest(nodes.flatten(1).T, a.positions, 1, reach)[0] >= 0
            for _, nodes in slabs(box, steps.shape[:3], dtype)
        ]
    field = FlowField(steps / dt, volume, dt, anchor=0.0, support=torch.cat(support).view(steps.shape[:3]))
    estimated: dict[str, float | list[float]] = {"voxel": voxel, "landing_miss": check_landing(field, first, second)}
    return FlowEstimate(field, estimated=estimated, multiplier=multiplier)
