"""A velocity field on a regular grid."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor
from torch.nn import functional

from torchpiv.core.checks import Device, checked
from torchpiv.core.volume import Volume
from torchpiv.errors import InputError, require_positive


def interpolate(values: Tensor, volume: Volume, points: Tensor) -> Tensor:
    """Trilinear samples (..., C) at `points` (..., 3) of `values` (nx, ny, nz, C), which span `volume`.

    Points outside take the value on the nearest face.
    """
    grid = ((points - volume.centre) / (volume.size / 2)).flip(-1).to(values.dtype)
    samples = functional.grid_sample(
        values.movedim(-1, 0)[None], grid.reshape(1, 1, 1, -1, 3), padding_mode="border", align_corners=True
    )
    return samples[0, :, 0, 0].T.reshape(*points.shape[:-1], values.shape[-1])


def resample(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`values` (C, nx, ny, nz) on a grid of `shape` that spans the same box, by trilinear interpolation."""
    return functional.interpolate(values[None], shape, mode="trilinear", align_corners=True)[0]


@dataclass(frozen=True, eq=False)
class FlowField:
    """Velocity on a grid whose outermost nodes lie on the faces of `volume`.

    Attributes:
        velocity: (nx, ny, nz, 3), in world units a second.
        volume: The box that the grid spans.
        dt: Seconds between the two frames; a displacement is `velocity * dt`.
        anchor: Where along its displacement a vector sits: 0 at the start, 0.5 in the middle.
        std: Standard deviation of each component, shaped like `velocity`, if it is known.
        support: (nx, ny, nz), True where particles are near enough to determine the velocity.
    """

    velocity: Tensor
    volume: Volume
    dt: float = 1.0
    anchor: float = 0.5
    std: Tensor | None = None
    support: Tensor | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "velocity", checked("velocity", self.velocity, ("nx", "ny", "nz", 3)))
        require_positive(dt=self.dt)
        if min(self.shape) < 2:
            raise InputError(f"the grid needs at least 2 nodes on every axis, not {self.shape}")
        if not 0 <= self.anchor <= 1:
            raise InputError(f"anchor must be from 0 to 1, not {self.anchor}")
        if self.std is not None:
            checked("std", self.std, (*self.shape, 3))
        if self.support is not None and self.support.shape != self.shape:
            raise InputError(f"support must have shape {self.shape}, not {tuple(self.support.shape)}")

    def __repr__(self) -> str:
        return f"FlowField({' x '.join(map(str, self.shape))} nodes in {self.volume})"

    @property
    def shape(self) -> tuple[int, ...]:
        """Node counts along x, y and z."""
        return tuple(self.velocity.shape[:3])

    @property
    def axes(self) -> list[Tensor]:
        """Node coordinates along x, y and z."""
        return self.volume.axes(self.shape)

    def at(self, points: Tensor) -> Tensor:
        """Velocity (..., 3) at `points` (..., 3), by trilinear interpolation."""
        return interpolate(self.velocity, self.volume, points)

    def carry(self, points: Tensor, backwards: bool = False) -> Tensor:
        """Where `points` (..., 3) of the first frame are in the second, or the reverse."""
        dt, lead = (-self.dt, 1 - self.anchor) if backwards else (self.dt, self.anchor)
        step = dt * self.at(points)
        for _ in range(6 if lead else 0):  # the vector that applies sits part-way along its own step
            step = dt * self.at(points + lead * step)
        return points + step

    def to(self, device: Device) -> FlowField:
        """The same field on `device`."""
        return replace(
            self,
            velocity=self.velocity.to(device),
            volume=self.volume.to(device),
            std=None if self.std is None else self.std.to(device),
            support=None if self.support is None else self.support.to(device),
        )
