"""A folder of results, as every export reads it."""

from collections.abc import Iterator, Mapping

import numpy as np
from torch import Tensor

from torchpiv.analysis import FlowStatistics, FluidStatistics, divergence, q_criterion, vorticity
from torchpiv.analysis.statistics import STRESSES
from torchpiv.core import FlowField, FluidField, Tracks, Volume
from torchpiv.errors import InputError
from torchpiv.io.results.flow_files import read_flow
from torchpiv.io.results.fluid_files import ACCELERATION, Scales, read_fluid, read_loads
from torchpiv.io.results.listing import Listing
from torchpiv.io.results.track_files import read_frame
from torchpiv.io.units import factor, symbol

_COMPONENTS = {
    "velocity": ("u", "v", "w"),
    "velocity_std": ("u_std", "v_std", "w_std"),
    "vorticity": ("vorticity_x", "vorticity_y", "vorticity_z"),
    "reynolds_stress": STRESSES,
    "acceleration": ACCELERATION,
    "pressure": ("p",),
    "pressure_std": ("p_std",),
    "pressure_flux": ("pu", "pv", "pw"),
}
Grid = tuple[str, float | None, Volume, dict[str, Tensor]]


class Run(Listing):
    """The results of a run, read one at a time."""

    def tracks(self) -> Iterator[tuple[int, Tracks]]:
        """The position of each frame that has tracks, and those. Their `frames` count the tracked instants."""
        return ((frame, read_frame(path, instant)) for frame, instant, path in self.tracked())

    def loads(self) -> Iterator[tuple[int, dict[str, Tensor]]]:
        """The position of each frame that has loads on walls, and those, as `read_loads` gives them."""
        return ((frame, read_loads(path)) for frame, path in self.files("loads"))

    @property
    def scales(self) -> Scales:
        """Of pressures, which are exported as the fluid files have them."""
        facts = self.summary.get("assimilation", {})
        return Scales.of(facts.get("unit", self.unit), facts.get("density"))

    def millimetres(self, what: str) -> float:
        """The length of the results' unit in millimetres, in which `what` must be."""
        if symbol(self.unit) in ("", "px", "voxel"):
            raise InputError(
                f"{what} are in millimetres, but the results are in {self.unit or 'no stated unit'}; give the "
                "experiment's `unit`, or `flow --unit`, as m, cm, mm or um"
            )
        return factor(self.unit, "mm")

    def fields(self) -> Iterator[Grid]:
        """Name, time, volume and arrays (nx, ny, nz, C) of each field, and of their statistics if there are several."""
        yield from self._flows()
        yield from self._fluids()

    def _flows(self) -> Iterator[Grid]:
        statistics, files = FlowStatistics(), self.files("flow")
        for frame, path in files:
            field = read_flow(path)
            yield path.stem, self.time(frame), field.volume, _arrays(field)
            if len(files) > 1:
                statistics.add(field)
        if len(files) > 1:
            yield "statistics", None, statistics.mean.volume, _arrays(statistics.mean) | _moments(statistics)

    def _fluids(self) -> Iterator[Grid]:
        statistics, files, scale = FluidStatistics(), self.files("fluid"), self.scales.stress
        for frame, path in files:
            field = read_fluid(path)
            yield path.stem, self.time(frame), field.volume, _fluid_arrays(field, scale)
            if len(files) > 1:
                statistics.add(field)
        if len(files) > 1:
            mean, spread = statistics.mean, statistics.pressure_std[..., None]
            more = {"pressure_std": scale * spread, "pressure_flux": scale * statistics.pressure_flux}
            yield "fluid_statistics", None, mean.volume, _fluid_arrays(mean, scale) | _moments(statistics) | more


def _moments(statistics: FlowStatistics | FluidStatistics) -> dict[str, Tensor]:
    return {"reynolds_stress": statistics.reynolds_stresses, "count": statistics.count[..., None]}


def _fluid_arrays(field: FluidField, scale: float) -> dict[str, Tensor]:
    return _arrays(field.flow()) | {"acceleration": field.acceleration, "pressure": scale * field.pressure[..., None]}


def _arrays(field: FlowField) -> dict[str, Tensor]:
    arrays = {"velocity": field.velocity, "velocity_std": field.std, "vorticity": vorticity(field)}
    scalars = {"q_criterion": q_criterion(field), "divergence": divergence(field), "support": field.support}
    return {name: values for name, values in arrays.items() if values is not None} | {
        name: values[..., None].float() for name, values in scalars.items() if values is not None
    }


def components(volume: Volume, arrays: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    """Coordinates and every component, each (nx, ny, nz)."""
    named = dict(zip("xyz", volume.nodes(arrays["velocity"].shape[:3]).unbind(3), strict=True))
    for name, values in arrays.items():
        named |= zip(_COMPONENTS.get(name, (name,)), values.unbind(3), strict=True)
    return {name: values.numpy() for name, values in named.items()}
