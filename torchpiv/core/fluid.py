"""Velocity, acceleration and pressure at one instant, and what they do to a wall."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchpiv.core.checks import Device, checked
from torchpiv.core.field import FlowField
from torchpiv.core.volume import Volume
from torchpiv.errors import InputError


@dataclass(frozen=True, eq=False)
class FluidField:
    """The fluid at a frame's instant, on a grid whose outermost nodes lie on the faces of `volume`.

    Attributes:
        velocity: (nx, ny, nz, 3), in world units a second.
        acceleration: (nx, ny, nz, 3) the material acceleration, in world units a second squared.
        pressure: (nx, ny, nz) over the density, in world units squared a second squared. Its supported mean is 0.
        support: (nx, ny, nz), True where tracks are near enough to determine these, and no body is.
        volume: The box that the grid spans.
    """

    velocity: Tensor
    acceleration: Tensor
    pressure: Tensor
    support: Tensor
    volume: Volume

    def __post_init__(self) -> None:
        shape = self.flow().shape
        checked("acceleration", self.acceleration, (*shape, 3))
        if self.pressure.shape != shape:
            raise InputError(f"pressure must have shape {shape}, not {tuple(self.pressure.shape)}")

    def __repr__(self) -> str:
        return f"FluidField({' x '.join(map(str, self.pressure.shape))} nodes in {self.volume})"

    def flow(self, dt: float = 1.0) -> FlowField:
        """The velocity alone, for frames `dt` seconds apart."""
        return FlowField(self.velocity, self.volume, dt, anchor=0.0, support=self.support)

    def to(self, device: Device) -> FluidField:
        """The same field on `device`."""
        return FluidField(*(part.to(device) for part in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Loads:
    """What the fluid does to the part of one wall that lies in the volume, in S patches. Stresses are over the density.

    Attributes:
        points: (S, 3) the patches' centres.
        normals: (S, 3) of unit length, pointing into the fluid.
        areas: (S,).
        pressure: (S,), with the same zero as the field's.
        shear: (S, 3) the viscous stress on the wall.
        support: (S,), True where tracks are near enough to determine these.
    """

    points: Tensor
    normals: Tensor
    areas: Tensor
    pressure: Tensor
    shear: Tensor
    support: Tensor

    @property
    def force(self) -> Tensor:
        """(3,) over the density. Unless the surface is closed, it depends on the pressure's zero."""
        return self.areas @ (self.shear - self.pressure[:, None] * self.normals)
