"""The settings of the fit, what the data make of them, and the tracks that cannot be fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch

from torchpiv.core import Tracks, Volume
from torchpiv.errors import InputError, doubt, require_count, require_positive
from torchpiv.fluid.box import PADDING
from torchpiv.fluid.observations import FEWEST, learn_prior
from torchpiv.neighbors import nearest

_CELLS_A_SPACING = 3.0  # the equations recover eddies down to about the distance between tracers
_FEWEST_CELLS_A_SPACING = 1.5  # a flow that is smooth on the whole need not be so everywhere
_CELLS_AN_EDDY = 4.0  # in the smallest length of the prior
_FEWEST_CELLS = 16  # along the volume's longest edge
_LONGEST_WINDOW, _SHORTEST_WINDOW = 32, 8  # frames, with the margins
_NODES_IN_MEMORY = 25e6  # over all of a window's frames, which is about 3.5 GB
_REYNOLDS = 1e-5, 1e7  # over a spacing; beyond these the viscosity's unit is wrong
_USUAL_REYNOLDS = 1e-3, 1e5
_WATER = "water's is 1 in mm^2/s and 1e-6 in m^2/s, air's 15 and 1.5e-5"


@dataclass(frozen=True)
class FluidSettings:
    """Of `assimilate_tracks`. What is None comes from the data.

    Attributes:
        grid_step: Between the fit's nodes, in world units. The result's grid is a little finer.
        spacing: The side of the cube that holds one tracer, in world units.
        window: The frames that one task reports.
        margin: The further frames that it fits on each side.
        iterations: Gradients of the energy in the descent.
        dynamics: The weight of the equations of motion in the descent; 0 fits each frame alone.
    """

    grid_step: float | None = None
    spacing: float | None = None
    window: int | None = None
    margin: int | None = None
    iterations: int | None = None
    dynamics: float | None = None

    def __post_init__(self) -> None:
        require_positive(grid_step=self.grid_step, spacing=self.spacing)
        require_count(window=self.window, iterations=self.iterations)
        if self.margin != 0 or isinstance(self.margin, bool | float):
            require_count(margin=self.margin)
        if self.dynamics != 0 or isinstance(self.dynamics, bool):
            require_positive(dynamics=self.dynamics)

    def resolved(self, tracks: Tracks, dt: float, viscosity: float, volume: Volume) -> FluidSettings:
        """With the grid and the windows that suit these smoothed `tracks`, which may be a few frames of a film."""
        require_positive(dt=dt, viscosity=viscosity)
        if None not in (self.grid_step, self.spacing, self.window, self.margin):
            return self
        tracks = usable(tracks, volume)
        frames, counts = tracks.frames.unique(return_counts=True)
        full = frames[counts >= 0.8 * counts.max()]
        frame = tracks.at(int(full[len(full) // 2]))
        assert frame.velocities is not None
        positions, steps = frame.positions.double(), frame.velocities.double() * dt
        spacing = self.spacing or _spacing(positions, volume)
        _check_viscosity(float(steps.square().sum(1).mean().sqrt()) / dt * spacing / viscosity, viscosity, volume.unit)
        step = self.grid_step or min(
            max(spacing / _CELLS_A_SPACING, learn_prior(positions, steps).length / _CELLS_AN_EDDY),
            spacing / _FEWEST_CELLS_A_SPACING,
            float(volume.size.max()) / _FEWEST_CELLS,
        )
        frames_held = int(_NODES_IN_MEMORY / float((volume.size / step + PADDING).prod()))
        length = min(max(frames_held, _SHORTEST_WINDOW), _LONGEST_WINDOW)
        margin = length // 8 if self.margin is None else self.margin
        window = self.window or max(length - 2 * margin, 1)
        return replace(self, grid_step=step, spacing=spacing, window=window, margin=margin)


def usable(tracks: Tracks, volume: Volume) -> Tracks:
    """The rows within `volume`. Tracks that cannot determine a flow there are refused."""
    if tracks.velocities is None or tracks.accelerations is None:
        raise InputError("the tracks have no velocities and accelerations; pass them through smooth_tracks first")
    inside = tracks[volume.contains(tracks.positions)]
    if (most := int(inside.frames.unique(return_counts=True)[1].max()) if len(inside) else 0) < FEWEST:
        elsewhere = f", and {1 - len(inside) / len(tracks):.0%} lie outside it" if len(inside) < len(tracks) / 2 else ""
        raise InputError(
            f"the tracks are too sparse for a field: at most {most} in a frame are within the volume{elsewhere}; "
            f"at least {FEWEST} are needed"
        )
    if tracks.std is not None and (longer := float((tracks.lengths() >= 3).double().mean())) < 0.1:
        raise InputError(
            f"the tracks are too short to give accelerations: {longer:.0%} of the particles are followed over 3 frames "
            "or more; record a film rather than double frames, or raise its frame rate"
        )
    return inside


def _spacing(positions: torch.Tensor, volume: Volume) -> float:
    """From the distances between neighbours, as the tracers may fill only a part of the volume."""
    eighth = nearest(positions[:: 1 + len(positions) // 4000], positions, 9)[1][:, 8].median()
    local = float(eighth) * (4 / 3 * torch.pi / 7.67) ** (1 / 3)  # 7.67 is the median count within that radius
    if not local > 0:
        raise InputError("most tracks lie on top of each other; check the columns of their positions")
    return min(local, float(volume.size.prod() / len(positions)) ** (1 / 3))


def _check_viscosity(reynolds: float, viscosity: float, unit: str) -> None:
    message = (
        f"a viscosity of {viscosity:g} {unit or 'length units'}^2/s gives a Reynolds number of {reynolds:.1g} over the "
        f"distance between tracers; check its unit and the time step ({_WATER})"
    )
    if reynolds and not _REYNOLDS[0] < reynolds < _REYNOLDS[1]:
        raise InputError(message)
    if reynolds and not _USUAL_REYNOLDS[0] < reynolds < _USUAL_REYNOLDS[1]:
        doubt(message)
