"""Which files of a folder are its results: those that its summary lists."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchpiv.errors import InputError
from torchpiv.io.text import read_text

RESULT_NAME = re.compile(
    r"(particles|pairs|tracks|loads)_\d{4,}\.csv|(flow|fluid)_\d{4,}\.nc|corrected_cam\d+\.json|report\.html"
    r"|walls\.npz"
)
DAMAGED = OSError, ValueError, TypeError, KeyError, AttributeError, RecursionError  # what a bad summary may raise


def listed(summary: Mapping[str, Any]) -> list[str]:
    """The names of the files that the content of a `summary.json` vouches for."""
    names = [f"particles_{name}.csv" for name in summary.get("frames", ())]
    names += [f"tracks_{name}.csv" for name in summary.get("tracks", ())]
    for name, entry in summary["pairs"].items():
        names += [f"flow_{name}.nc", *[f"pairs_{name}.csv"] * ("pairs" in entry)]
    for name, entry in summary.get("fluid", {}).items():
        names += [f"fluid_{name}.nc", *[f"loads_{name}.csv"] * bool(entry.get("forces"))]
    names += ["walls.npz"] * bool(summary.get("walls"))
    calibration = summary.get("self_calibration") or {}
    cameras = len(calibration["shifts"]) if calibration.get("corrected") else 0
    names += [f"corrected_cam{k + 1}.json" for k in range(cameras)]
    return [name for name in (*names, "report.html") if RESULT_NAME.fullmatch(name)]


def outdated(summary: Mapping[str, Any]) -> str:
    """A warning if some of a summary's fluid fields were made from tracks that have been replaced since."""
    frames = [int(name) for name, entry in summary.get("fluid", {}).items() if entry.get("outdated")]
    if not frames:
        return ""
    return (
        f"{len(frames)} fluid fields, from frame {min(frames)} on, were made from tracks that have been replaced "
        "since; assimilate again to bring them up to date"
    )


class Listing:
    """The numbered files of a run, and when each frame was taken."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            summary = json.loads(read_text(path / "summary.json"))
            self.unit, self.dt = summary["unit"], summary["dt"]
            self.frames = {int(name): entry["frames"] for name, entry in summary["pairs"].items()}
            self.period = summary.get("frame_period")
            self.track_step = int(summary.get("track_step", 1))
            self.summary: dict[str, Any] = summary
            self._instants, self._listed = summary.get("instants") or (), listed(summary)
        except DAMAGED as error:
            raise InputError(
                f"{path}: is not a folder of results ({error}); give the --out of run, track, flow or assimilate"
            ) from error

    def files(self, kind: str) -> list[tuple[int, Path]]:
        """The frame and path of each result of a `kind`, such as "flow", that the summary lists."""
        paths = (self.path / name for name in self._listed if name.startswith(f"{kind}_"))
        return sorted((int(path.stem.rpartition("_")[2]), path) for path in paths if path.exists())

    def instant(self, frame: int) -> int:
        """How many frame periods after the first it was taken."""
        return self._instants[frame] if frame < len(self._instants) else frame

    def tracked(self) -> list[tuple[int, int, Path]]:
        """For each table of tracks: its frame, that frame's place among the evenly spaced instants, and its path."""
        return [(frame, self.instant(frame) // self.track_step, path) for frame, path in self.files("tracks")]

    def time(self, frame: int) -> float:
        """Seconds; the frame's position if the time between double frames is not known."""
        return self.instant(frame) * (self.period or 1.0)
