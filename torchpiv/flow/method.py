"""What a flow method is, and what it is given."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from torch import Tensor

from torchpiv.core import Callback, Particles, Volume
from torchpiv.errors import InputError
from torchpiv.flow.estimate import FlowEstimate
from torchpiv.walls import Walls


@dataclass(frozen=True, eq=False)
class FlowProblem:
    """Two frames, and what else is known. A method may ignore all after `dt`.

    Attributes:
        first: The earlier frame.
        second: The later one.
        volume: What the field must cover.
        dt: Seconds between them.
        grid_spacing: That of the run's other fields, in world units.
        voxel: The length in which the reconstruction worked, if it has one, as the published ones do.
        intensities: Both frames' intensity volumes (X, Y, Z), if the reconstruction made any.
        walls: Those of the flow, facing the particles. The caller clears the field behind them.
    """

    first: Particles
    second: Particles
    volume: Volume
    dt: float = 1.0
    grid_spacing: float | None = None
    voxel: float | None = None
    intensities: tuple[Tensor, Tensor] | None = None
    walls: Walls | None = None


@runtime_checkable
class FlowMethod(Protocol):
    """A frozen dataclass whose fields are the method's settings. Subclass this, and write `estimate`."""

    def estimate(self, problem: FlowProblem, callback: Callback) -> FlowEstimate:
        """The field. If its `estimated` has a `grid_spacing`, the run's later problems are given that."""

    def node_spacing(self, voxel: float) -> float | None:
        """About the spacing of the field's nodes for cameras of this `voxel`; None if it follows the particles."""
        return None

    def between_volumes(self, first: Tensor, second: Tensor, unit: str, dt: float, callback: Callback) -> FlowEstimate:
        """The field between two intensity volumes (X, Y, Z) alone, with the first voxel at the origin."""
        raise InputError("intensity volumes need the dense method; add --method dense")
