"""A folder of results, as every export reads it."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from torch import Tensor

from torchpiv.analysis import FlowStatistics, divergence, q_criterion, vorticity
from torchpiv.analysis.statistics import STRESSES
from torchpiv.core import FlowField, Volume
from torchpiv.errors import InputError
from torchpiv.io.results.flow_files import read_flow
from torchpiv.io.results.listing import listed
from torchpiv.io.text import read_text

_COMPONENTS = {
    "velocity": ("u", "v", "w"),
    "velocity_std": ("u_std", "v_std", "w_std"),
    "vorticity": ("vorticity_x", "vorticity_y", "vorticity_z"),
    "reynolds_stress": STRESSES,
}


class Run:
    """The numbered files of a run, and when each frame was taken."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            summary = json.loads(read_text(path / "summary.json"))
            self.unit, self.dt = summary["unit"], summary["dt"]
            self.frames = {int(name): entry["frames"] for name, entry in summary["pairs"].items()}
            self.period = summary.get("frame_period")
            self._instants, self._listed = summary.get("instants") or (), listed(summary)
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(f"{path}: is not a folder of results ({error}); give the --out of run or flow") from error

    def files(self, kind: str) -> list[tuple[int, Path]]:
        """The frame and path of each result of a `kind`, such as "flow", that the summary lists."""
        paths = (self.path / name for name in self._listed if name.startswith(f"{kind}_"))
        return sorted((int(path.stem.rpartition("_")[2]), path) for path in paths if path.exists())

    def instant(self, frame: int) -> int:
        """How many frame periods after the first it was taken."""
        return self._instants[frame] if frame < len(self._instants) else frame

    def time(self, frame: int) -> float:
        """Seconds; the frame's position if the time between double frames is not known."""
        return self.instant(frame) * (self.period or 1.0)

    def fields(self) -> Iterator[tuple[str, float | None, Volume, dict[str, Tensor]]]:
        """Name, time, volume and arrays (nx, ny, nz, C) of each field, and of their statistics if there are several."""
        statistics, files = FlowStatistics(), self.files("flow")
        for frame, path in files:
            field = read_flow(path)
            yield path.stem, self.time(frame), field.volume, _arrays(field)
            if len(files) > 1:
                statistics.add(field)
        if len(files) > 1:
            more = {"reynolds_stress": statistics.reynolds_stresses, "count": statistics.count[..., None]}
            yield "statistics", None, statistics.mean.volume, _arrays(statistics.mean) | more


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
