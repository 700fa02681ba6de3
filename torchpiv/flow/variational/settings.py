"""Settings of the flow methods."""

import math
from dataclasses import dataclass

from torch import Tensor, nn

from torchpiv.errors import InputError, require_choice, require_count, require_positive
from torchpiv.optim import Composite


@dataclass(frozen=True)
class PairSettings:
    """The default flow: pairs, and a field fitted to them. Lengths are in world units; None is estimated.

    Attributes:
        compressibility: 0 keeps the field divergence-free; more softens that, and 1 switches it off.
        grid_spacing: Of the result; by default under a third of the distance between pairs.
        max_displacement: The furthest that a particle may move between the frames.
        smoothing_length: The size of the smallest eddies.
        displacement_noise: The standard deviation of each component of a pair's displacement.
    """

    compressibility: float = 0.0
    grid_spacing: float | None = None
    max_displacement: float | None = None
    smoothing_length: float | None = None
    displacement_noise: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.compressibility, int | float) or not 0 <= self.compressibility <= 1:
            raise InputError(f"compressibility must be from 0 to 1, not {self.compressibility!r}")
        require_positive(grid_spacing=self.grid_spacing, max_displacement=self.max_displacement)
        require_positive(smoothing_length=self.smoothing_length, displacement_noise=self.displacement_noise)


@dataclass(frozen=True)
class VariationalSettings:
    """What the paper's sparse and dense flows share. The defaults are the paper's; lengths are in voxels.

    Attributes:
        voxel: In world units. By default it follows the seeding, so that a descriptor or window holds as
            many particles as in the paper; after a published reconstruction it is the cameras' voxel.
        grid_step: Between nodes at the finest level.
        levels: Of the pyramid.
        ratio: The scale from one level to the next coarser.
        warps: Linearisations at each level.
        iterations: Of the solver, for each warp.
        weight: Lambda, relative to the data term's own scale. The paper gives no value.
        alpha: The weight of the squared divergence: infinite is the hard constraint, 0 is none.
        solver: "primal-dual", or "fista", which needs a smooth regularizer.
        regularizer: Replaces the quadratic one. It maps a displacement (3, nx, ny, nz), in grid cells, to
            an energy; for "primal-dual" it must be an `optim.Composite`.
    """

    voxel: float | None = None
    grid_step: float = 4.0
    levels: int = 9
    ratio: float = 0.95
    warps: int = 10
    iterations: int = 20
    weight: float | Tensor = 1.0
    alpha: float = math.inf
    solver: str = "primal-dual"
    regularizer: nn.Module | None = None

    def __post_init__(self) -> None:
        weight = float(self.weight.detach()) if isinstance(self.weight, Tensor) else self.weight
        require_positive(voxel=self.voxel, grid_step=self.grid_step, weight=weight, ratio=self.ratio)
        require_count(levels=self.levels, warps=self.warps, iterations=self.iterations)
        require_choice("solver", self.solver, ("primal-dual", "fista"))
        if self.ratio > 1:
            raise InputError(f"ratio must be at most 1, not {self.ratio}")
        if not isinstance(self.alpha, int | float) or not self.alpha >= 0:
            raise InputError(f"alpha must be at least 0, or inf, not {self.alpha!r}")
        if self.regularizer is None:
            if self.solver == "fista" and math.isinf(self.alpha):
                raise InputError("fista cannot impose the hard constraint; set a finite alpha too")
        elif not isinstance(self.regularizer, nn.Module if self.solver == "fista" else Composite):
            raise InputError('a regularizer must be an `optim.Composite`, or any module with solver="fista"')


@dataclass(frozen=True)
class DescriptorSettings(VariationalSettings):
    """Variational flow on sparse descriptors; see also `VariationalSettings`.

    Attributes:
        max_step: How far the first warp of a level may move a node; later ones move less.
        similarity: "ssd", "ncc", "learned", or a module that maps two (M, V) batches to (M,) costs.
            Its attribute `strength`, if it has one, multiplies `weight`.
        descriptor: "layered", "regular", a `Descriptor`, or a list of [x, y, z] vertices.
        linearization: "autograd", or "six-point" for the paper's least-squares fit to six costs.
        differentiable: Record the whole solver for autograd, which takes memory for every iteration.
    """

    max_step: float = 0.25
    similarity: str | nn.Module = "ssd"
    descriptor: str | nn.Module | list[list[float]] = "layered"
    linearization: str = "autograd"
    differentiable: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(max_step=self.max_step)
        if not isinstance(self.similarity, nn.Module):
            require_choice("similarity", self.similarity, ("ssd", "ncc", "learned"))
        if not isinstance(self.descriptor, nn.Module | list):
            require_choice("descriptor", self.descriptor, ("layered", "regular"))
        require_choice("linearization", self.linearization, ("autograd", "six-point"))
        if self.differentiable and self.solver != "primal-dual":
            raise InputError("only the primal-dual solver is differentiable")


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


FlowSettings = PairSettings | DescriptorSettings | DenseSettings
