"""The settings that the paper's flows share."""

import math
from dataclasses import dataclass, field

from torch import Tensor, nn

from torchpiv.errors import InputError, require_choice, require_count, require_positive, require_switch
from torchpiv.flow.method import FlowMethod
from torchpiv.optim import Composite


@dataclass(frozen=True)
class VariationalSettings(FlowMethod):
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
        every_warp: True takes all coarse levels and their warps, as the paper does, even if they only raise the cost.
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
    every_warp: bool | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        weight = float(self.weight.detach()) if isinstance(self.weight, Tensor) else self.weight
        require_positive(voxel=self.voxel, grid_step=self.grid_step, weight=weight, ratio=self.ratio)
        require_count(levels=self.levels, warps=self.warps, iterations=self.iterations)
        require_choice("solver", self.solver, ("primal-dual", "fista"))
        require_switch(every_warp=self.every_warp)
        if self.ratio > 1:
            raise InputError(f"ratio must be at most 1, not {self.ratio}")
        if not isinstance(self.alpha, int | float) or not self.alpha >= 0:
            raise InputError(f"alpha must be at least 0, or inf, not {self.alpha!r}")
        if self.regularizer is None:
            if self.solver == "fista" and math.isinf(self.alpha):
                raise InputError("fista cannot impose the hard constraint; set a finite alpha too")
        elif not isinstance(self.regularizer, nn.Module if self.solver == "fista" else Composite):
            raise InputError('a regularizer must be an `optim.Composite`, or any module with solver="fista"')

    def node_spacing(self, voxel: float) -> float:
        """See `FlowMethod`."""
        return self.grid_step * (self.voxel or voxel)
