"""Settings of the two flow methods."""

import math
from dataclasses import dataclass

from torch import nn

from torchpiv.errors import InputError, require_choice, require_count, require_positive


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
class DescriptorSettings:
    """Variational flow on sparse descriptors. The defaults are the paper's; lengths are in voxels.

    Attributes:
        voxel: In world units. By default it follows the seeding, so that a descriptor holds as many
            particles as in the paper; the "paper" method uses the cameras' voxel instead.
        grid_step: Between nodes at the finest level.
        levels: Of the pyramid.
        ratio: The scale from one level to the next coarser.
        warps: Linearisations at each level.
        iterations: Primal-dual iterations for each warp.
        weight: Lambda, relative to the similarity's own scale. The paper gives no value.
        max_step: How far the first warp of a level may move a node; later ones move less.
        alpha: The weight of the squared divergence: infinite is the hard constraint, 0 is none.
        similarity: "ssd", "ncc", or a module that maps two (M, V) descriptor batches to (M,) costs.
        descriptor: "layered", "regular", or a `Descriptor`.
        linearization: "autograd", or "six-point" for the paper's least-squares fit to six costs.
    """

    voxel: float | None = None
    grid_step: float = 4.0
    levels: int = 9
    ratio: float = 0.95
    warps: int = 10
    iterations: int = 20
    weight: float = 1.0
    max_step: float = 0.25
    alpha: float = math.inf
    similarity: str | nn.Module = "ssd"
    descriptor: str | nn.Module = "layered"
    linearization: str = "autograd"

    def __post_init__(self) -> None:
        require_positive(voxel=self.voxel, grid_step=self.grid_step, weight=self.weight, max_step=self.max_step)
        require_count(levels=self.levels, warps=self.warps, iterations=self.iterations)
        require_positive(ratio=self.ratio)
        if self.ratio > 1:
            raise InputError(f"ratio must be at most 1, not {self.ratio}")
        if not isinstance(self.alpha, int | float) or not self.alpha >= 0:
            raise InputError(f"alpha must be at least 0, or inf, not {self.alpha!r}")
        if not isinstance(self.similarity, nn.Module):
            require_choice("similarity", self.similarity, ("ssd", "ncc"))
        if not isinstance(self.descriptor, nn.Module):
            require_choice("descriptor", self.descriptor, ("layered", "regular"))
        require_choice("linearization", self.linearization, ("autograd", "six-point"))
