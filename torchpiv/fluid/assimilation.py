"""Tracks to velocity, acceleration and pressure."""

from __future__ import annotations

import torch
from torch import Tensor

from torchpiv.core import Callback, FluidField, Loads, Tracks, Volume
from torchpiv.core.checks import checked
from torchpiv.core.events import ignore
from torchpiv.errors import InputError, doubt
from torchpiv.fluid.box import FourierBox
from torchpiv.fluid.correction import SURFACE_FORCE, Tracers
from torchpiv.fluid.energies import Synthesis
from torchpiv.fluid.fitting import Fitter
from torchpiv.fluid.observations import Observations
from torchpiv.fluid.region import SUPPORTED, fluid_mask, force_grids, seeding
from torchpiv.fluid.settings import FluidSettings, usable
from torchpiv.walls import Surface, Walls

_FINER = 0.7  # the result's grid step, in cells: fine enough to be read trilinearly
PATCH = 1.0  # cells between the points of a wall
# The slope of a cubic through 0 on a wall and the velocities 1, 2 and 3 cells above it. The modes' own slope is too
# low there, where they turn into the solid.
_FROM_THE_WALL = 3, -3 / 2, 1 / 3


class Assimilation:
    """The flow that `assimilate_tracks` found, kept as Fourier modes; each frame is put on a grid when it is asked for.

    Attributes:
        frames: The frames that it covers.
        figures: Held-out errors, in world units, and the weight that the equations got.
        energy: The `WindowEnergy` that it minimises, in cells and frames.
    """

    def __init__(
        self,
        fitter: Fitter,
        dt: float,
        spacing: float,
        walls: Walls | None,
        surfaces: list[Surface],
        figures: dict[str, float],
    ) -> None:
        self.energy, self.frames, self.figures = fitter.energy, fitter.tracers.seen.numbers, figures
        self._fit, self._seen, self._spacing, self._surfaces = fitter.flow, fitter.tracers.seen, spacing, surfaces
        box = self.energy.box
        self._speed, self._dt, self._shape = box.cell / dt, dt, box.volume.grid_shape(_FINER * box.cell)
        # A node on a wall is fluid, so that its pressure is reported.
        self._solid = None if walls is None else walls.distance(box.volume.nodes(self._shape)) < -1e-6 * box.cell

    def _index(self, frame: int) -> int:
        if frame not in self.frames:
            raise InputError(f"frame {frame} is not among the tracks' frames, {self.frames[0]} to {self.frames[-1]}")
        return frame - self.frames[0]

    def _pressure(self, index: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """On the box, the pressure's periodic part and the seeding; on the result's grid, pressure and support."""
        box, fit = self.energy.box, self._fit
        periodic = box.synthesize(fit.modes[index, 0] / (1j * box.wavenumbers))
        density = seeding(box, self._seen.frames[index].positions, self._spacing)
        support = box.resampled(density, self._shape) > SUPPORTED
        support = support if self._solid is None else support & ~self._solid
        pressure = box.resampled(periodic, self._shape) + self._slope(index, box.volume.nodes(self._shape))
        zero = (pressure * support).sum() / support.sum().clamp_min(1)
        return periodic - zero, density, pressure - zero, support

    def _slope(self, index: int, points: Tensor) -> Tensor:
        box = self.energy.box
        return ((box.volume.centre - points) / box.cell).to(box.dtype) @ self._fit.means[index, 1]

    @torch.no_grad()
    def field(self, frame: int) -> FluidField:
        """The fluid in one `frame`. Within a solid, all is 0."""
        index, box = self._index(frame), self.energy.box
        _, velocity, acceleration = self.energy.synthesis(self._fit.modes[index], self._fit.means[index])
        if (own := self._seen.frames[index]).force is not None:
            forces = force_grids(box, own.positions, own.force, self._spacing)
            acceleration = [surface_force + force for surface_force, force in zip(acceleration, forces, strict=True)]
        vectors = torch.stack([box.resampled(grid, self._shape) for grid in (*velocity, *acceleration)], -1)
        vectors[..., :3] += self._seen.drift
        pressure, support = self._pressure(index)[2:]
        if self._solid is not None:
            vectors, pressure = vectors * ~self._solid[..., None], pressure * ~self._solid
        speed = self._speed
        return FluidField(
            vectors[..., :3] * speed, vectors[..., 3:] * (speed / self._dt), pressure * speed**2, support, box.volume
        )

    @torch.no_grad()
    def loads(self, frame: int) -> list[Loads]:
        """Pressure and shear stress in one `frame`, on each part of the walls."""
        index, box = self._index(frame), self.energy.box
        if not self._surfaces:
            return []
        periodic, density = self._pressure(index)[:2]
        velocity = self.energy.synthesis(self._fit.modes[index], self._fit.means[index], surface_force=False).velocity
        loads = []
        for points, normals, areas in ((own.points, own.normals, own.areas) for own in self._surfaces):
            stencil, slope = box.stencil(points), torch.zeros_like(normals)
            for cells, weight in enumerate(_FROM_THE_WALL, 1):
                above = box.stencil(points + cells * box.cell * normals)
                slope += weight * torch.stack([above.sample(grid) for grid in velocity], 1)
            shear = self.energy.viscosity * (slope - normals * (slope * normals).sum(1, keepdim=True))
            pressure = (stencil.sample(periodic) + self._slope(index, points)).to(normals.dtype)
            support = stencil.sample(density) > SUPPORTED
            loads.append(Loads(points, normals, areas, pressure * self._speed**2, shear * self._speed**2, support))
        return loads


@torch.no_grad()
def assimilate_tracks(
    tracks: Tracks,
    dt: float,
    viscosity: float,
    volume: Volume | None = None,
    *,
    force: Tensor | None = None,
    walls: Walls | None = None,
    settings: FluidSettings | None = None,
    callback: Callback = ignore,
) -> Assimilation:
    """The incompressible flow that best fits all frames of `tracks` and obeys the Navier-Stokes equations.

    It runs on the tracks' device. Memory grows with the frames; `torchpiv.assimilate` takes a long film in windows.

    Args:
        tracks: With velocities and accelerations, as `smooth_tracks` gives them; their `std` weighs them.
        dt: Seconds between two frames.
        viscosity: Kinematic, in world units squared a second.
        volume: Where the flow is wanted; by default around the tracks. Fluid may cross all of its faces.
        force: (R, 3) a known force per unit mass at each of the tracks' rows, in world units a second squared.
        walls: Static, with no slip.
        settings: By default all come from the data.
        callback: Gets events of the stage "fluid", with the energy's terms or the held-out errors where they change.
    """
    volume = (volume or Volume.around(tracks.positions)).to(tracks.positions.device)
    force = None if force is None else checked("force", force, (len(tracks), 3))
    usable(tracks, volume)
    settings = (settings or FluidSettings()).resolved(tracks, dt, viscosity, volume)
    assert settings.grid_step is not None and settings.spacing is not None
    box, spacing = FourierBox(volume, settings.grid_step), settings.spacing
    surfaces, wall = [], box.origin.new_zeros(0, 3)
    if walls is not None:
        walls = walls.to(box.device).facing(tracks.positions)
        wet = walls.distance(tracks.positions) > -box.cell
        tracks, force = tracks[wet], None if force is None else force[wet]
        surfaces = walls.surfaces(volume, PATCH * box.cell)
        wall = torch.cat([own.points for own in walls.surfaces(volume.grown(box.cell), PATCH * box.cell)])
    seen, friction = Observations(tracks, force, dt, box, drifting=walls is None), viscosity * dt / box.cell**2
    density = seeding(box, torch.cat([frame.positions for frame in seen.frames]), spacing) / len(seen.frames)
    forces = [
        (box.axes * torch.stack(list(map(box.analyse, force_grids(box, own.positions, own.force, spacing))))).sum(1)
        for own in seen.frames
        if own.force is not None
    ]
    tracers = Tracers(seen, Synthesis(box, friction), wall)
    fitter = Fitter(tracers, fluid_mask(box, density, walls), friction, forces, callback)
    alone = list(fitter.errors)
    if settings.dynamics != 0:
        fitter.sweep()
        fitter.balance()
        fitter.descend(settings.dynamics, settings.iterations)
        fitter.balance()
    if (ratio := fitter.errors[SURFACE_FORCE] / tracers.pressure_slope(fitter.flow)) > 1:
        doubt(
            f"the pressure is doubtful: the fit misses the accelerations of held-out tracks by {ratio:.1f} times its "
            "mean gradient; check the time step and the viscosity, or record longer tracks or more tracers"
        )
    fitter.admit()
    figures = {"dynamics": fitter.dynamics}
    for name, (velocity, surface_force) in (("held_out", fitter.errors), ("snapshot", alone)):
        figures |= {
            f"{name}_velocity": velocity * box.cell / dt,
            f"{name}_acceleration": surface_force * box.cell / dt**2,
        }
    return Assimilation(fitter, dt, spacing, walls, surfaces, figures)
