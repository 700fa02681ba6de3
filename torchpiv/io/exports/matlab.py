"""Fields, pairs, tracks and loads for MATLAB."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import torch

from torchpiv.io.atomic import atomic
from torchpiv.io.exports.run import Run, components
from torchpiv.io.results.fluid_files import LOAD_COLUMNS
from torchpiv.io.results.particle_files import read_pairs
from torchpiv.io.results.track_files import COLUMNS, as_table

FILES = r"((flow|fluid|tracks|loads)_\d{4,}|(fluid_)?statistics)\.mat"


def write(folder: Run, out: Path) -> Iterator[Path]:
    """One file for each field, and for each frame's tracks and loads."""
    from scipy.io import savemat

    listed = {path for _, path in folder.files("pairs")}
    stress = {"stress_unit": folder.scales.stress_unit}
    for name, time, volume, arrays in folder.fields():
        content: dict[str, object] = {**components(volume, arrays), "unit": folder.unit, "dt": folder.dt}
        content |= {
            axis: values.numpy() for axis, values in zip("xyz", volume.axes(arrays["velocity"].shape[:3]), strict=True)
        }
        content |= stress if "pressure" in arrays else {}
        pairs = folder.path / f"{name.replace('flow', 'pairs')}.csv"
        if time is not None:
            content["time"] = time
            if pairs in listed:
                content |= zip(
                    ("pair_positions", "pair_velocities"), (t.numpy() for t in read_pairs(pairs)), strict=True
                )
        with atomic(out / f"{name}.mat") as partial:
            savemat(partial, content)
        yield out / f"{name}.mat"
    tracks = (("tracks", frame, COLUMNS, as_table(own), dict[str, str]()) for frame, own in folder.tracks())
    loads = (("loads", frame, LOAD_COLUMNS, torch.cat([*own.values()], 1), stress) for frame, own in folder.loads())
    for kind, frame, names, table, more in chain(tracks, loads):
        content = dict(zip(names, table.T[..., None].numpy(), strict=False))
        with atomic(path := out / f"{kind}_{frame:04d}.mat") as partial:
            savemat(partial, content | {"time": folder.time(frame), "unit": folder.unit} | more)
        yield path
