"""Opening other programs' tracks, to be read a few frames at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpiv.core import Tracks
from torchpiv.errors import InputError
from torchpiv.io.tables import read_table


@dataclass(frozen=True)
class ForeignTracks:
    """Tracks in another program's files."""

    format: str
    files: list[Path]
    frames: range
    dt: float | None
    unit: str | None

    def read(self, frames: range) -> tuple[Tracks, Tensor | None]:
        """The unsmoothed rows in `frames`, and the force (R, 3) on each unit of mass if the files give one."""
        values, _ = _values(self.files[0])
        table = torch.from_numpy(values[np.isin(values[:, 1], frames)])
        force = table[:, 5:] if table.shape[1] > 5 else None
        return Tracks(table[:, 0].long(), table[:, 1].long(), table[:, 2:5]), force


def _values(path: Path) -> tuple[np.ndarray, str]:
    table = read_table(path)
    names, wanted = [name.lower() for name in table.names], ["track", "frame", "x", "y", "z"]
    if not set(wanted) <= set(names):
        raise InputError(f"{path}: is not a table of tracks, whose columns are {', '.join(wanted)}")
    columns = [names.index(name) for name in wanted + ["fx", "fy", "fz"] * ({"fx", "fy", "fz"} <= set(names))]
    return table.numbers(columns), table.scales(columns[2:5])[1]


def open_tracks(path: Path) -> ForeignTracks:
    """The tracks at `path`."""
    values, unit = _values(path)
    return ForeignTracks(
        "table", [path], range(int(values[:, 1].min()), int(values[:, 1].max()) + 1), None, unit or None
    )
