"""Time and memory for opening a long table of tracks, and for reading ten of its frames.

python benchmarks/track_tables.py
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from torchpiv.io.tracks.foreign import open_tracks

FRAMES, TRACKS, WINDOW = 100, 20_000, range(45, 55)


def measure(path: Path) -> str:
    began = time.process_time()
    found = open_tracks(path)
    opened = time.process_time()
    count = len(found.read(WINDOW)[0])
    read = time.process_time()
    tracemalloc.start()
    open_tracks(path).read(WINDOW)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"opening {opened - began:.1f} s, {count:,} rows {read - opened:.1f} s of CPU time; peak {peak / 1e6:.0f} MB"


def main() -> None:
    frame, track = np.mgrid[:FRAMES, :TRACKS].reshape(2, -1)
    rows = np.c_[track, frame, np.random.default_rng(0).uniform(-50, 50, (len(frame), 3))]
    with tempfile.TemporaryDirectory() as folder:
        for name, column in (("frame", frame), ("track", track)):
            path, ordered = Path(folder) / f"by_{name}.csv", rows[column.argsort(kind="stable")]
            np.savetxt(path, ordered, "%d,%d,%.4f,%.4f,%.4f", header="track,frame,x,y,z", comments="")
            print(f"{len(rows):,} rows by {name}, {path.stat().st_size / 1e6:.0f} MB: {measure(path)}")


if __name__ == "__main__":
    main()
