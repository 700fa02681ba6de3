"""Fields, pairs and tracks for MATLAB."""

from collections.abc import Iterator
from pathlib import Path

from torchpiv.io.atomic import atomic
from torchpiv.io.exports.run import Run, components
from torchpiv.io.results.particle_files import read_pairs
from torchpiv.io.results.track_files import COLUMNS, as_table

FILES = r"((flow|tracks)_\d{4,}|statistics)\.mat"


def write(folder: Run, out: Path) -> Iterator[Path]:
    """One file for each field, and for each frame's tracks."""
    from scipy.io import savemat

    listed = {path for _, path in folder.files("pairs")}
    for name, time, volume, arrays in folder.fields():
        content: dict[str, object] = {**components(volume, arrays), "unit": folder.unit, "dt": folder.dt}
        content |= {
            axis: values.numpy() for axis, values in zip("xyz", volume.axes(arrays["velocity"].shape[:3]), strict=True)
        }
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
    for frame, tracks in folder.tracks():
        content = dict(zip(COLUMNS, as_table(tracks).T[..., None].numpy(), strict=False))
        with atomic(path := out / f"tracks_{frame:04d}.mat") as partial:
            savemat(partial, content | {"time": folder.time(frame), "unit": folder.unit})
        yield path
