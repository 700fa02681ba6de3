"""Writing an `experiment.toml` for a folder, from other programs' project files where it has them."""

import json
from pathlib import Path

from torchpiv.cameras import Camera
from torchpiv.cameras.common_view import common_view
from torchpiv.core import Volume
from torchpiv.errors import InputError, doubt
from torchpiv.io.atomic import atomic, refuse_existing, writing
from torchpiv.io.cameras.calibration import read_view
from torchpiv.io.images.sources import Source
from torchpiv.io.paths import relative_to
from torchpiv.io.projects import Project, read_project
from torchpiv.io.projects.guessing import complete
from torchpiv.io.projects.patterns import describe

_LISTED = 4  # a longer list of images takes a line for each


class _Draft:
    """The text of an experiment file in `folder`, and the keys in it that are marked CHECK."""

    def __init__(self, project: Project, folder: Path) -> None:
        self.project, self.folder = project, folder
        self.lines: list[str] = []
        self.checks: list[str] = []

    def relative(self, path: Path) -> str:
        return relative_to(path, self.folder)

    def remark(self, key: str, *reasons: str) -> str:
        """The comment for a line of `key`, with the project's doubts about it and these `reasons`."""
        if doubts := [*self.project.doubts.get(key, []), *reasons]:
            self.checks.append(key)
            return "  # CHECK: " + " ".join("; ".join(doubts).split())
        return ""

    def add(self, key: str, value: object, *reasons: str) -> None:
        long = isinstance(value, list) and len(value) > _LISTED
        first, *rest = json.dumps(value, ensure_ascii=False, indent=4 if long else None).split("\n")
        self.lines += [f"{key} = {first}{self.remark(key, *reasons)}", *rest]


def _read_cameras(project: Project) -> tuple[list[Camera], str]:
    """Those of the project's cameras that can be read, and the unit that they imply."""
    cameras: list[Camera] = []
    unit = ""
    for path, view in project.calibrations:
        try:
            camera, implied = read_view(path, view, unit)
        except InputError as error:
            project.doubt("calibration", f"{path.name} cannot be used")
            doubt(str(error))
        else:
            cameras.append(camera)
            unit = unit or implied
    return cameras, unit


def _survey(project: Project, cameras: list[Camera]) -> tuple[list[list[int]], Volume | None]:
    """Each camera's crop, if they share a sensor, and the box around what they see, if that can be found."""
    crops: list[list[int]] = []
    try:
        shapes = [
            Source([(file, 0) for file in files[:3]], stacked=project.stacked).shape() for files in project.sequences
        ]
        if project.tiles and shapes:
            rows, columns = shapes[0]
            height, width = cameras[0].shape if cameras and cameras[0].shape else (rows // 2, columns // 2)
            across, down = max(columns // width, 1), max(rows // height, 1)
            left, top = columns // across, rows // down
            crops = [[tile % across * left, tile // across * top, width, height] for tile in project.tiles]
            shapes = [(height, width)] * len(crops)
        if not len(shapes) == len(cameras) > 1:
            return crops, None
        for camera, shape in zip(cameras, shapes, strict=True):
            if camera.shape not in (None, shape):
                project.doubt("images", f"a calibration is for {camera.shape} rows and columns, not {shape}")
        return crops, common_view(cameras, shapes)
    except InputError as error:
        project.doubt("volume", str(error))
        return crops, None


def _volume(draft: _Draft, seen: Volume | None) -> None:
    ranges = [limits if limits and limits[0] < limits[1] else None for limits in draft.project.ranges]
    box = list(zip(seen.min.tolist(), seen.max.tolist(), strict=True)) if seen else [(-1.0, 1.0)] * 3
    low, high = zip(*(known or guess for known, guess in zip(ranges, box, strict=True)), strict=True)
    reasons = []
    if seen and any(a >= end or b <= start for a, b, (start, end) in zip(low, high, box, strict=True)):
        reasons, ranges = [f"the project's volume, {list(low)} to {list(high)}, is out of sight"], [None] * 3
        low, high = zip(*box, strict=True)
    given = all(ranges) or (any(ranges) and seen is not None)
    if given and (guessed := [axis for axis, known in zip("xyz", ranges, strict=True) if not known]):
        reasons = [f"the limits of {' and '.join(guessed)} are those of all that the cameras see"]
    draft.lines.append("[volume]" + draft.remark("volume", *reasons))
    if not given:
        draft.lines.append("# Without min and max, particles are sought in all that the cameras see.")
    draft.lines += [f"{'' if given else '# '}{key} = {list(corner)}" for key, corner in (("min", low), ("max", high))]


def _cameras(draft: _Draft, crops: list[list[int]]) -> None:
    project = draft.project
    images = [describe(draft.folder, list(map(draft.relative, files))) for files in project.sequences]
    images = images[:1] * len(crops) or images
    for k in range(max(len(images), len(project.calibrations), 2)):
        draft.lines += ["", "[[camera]]"]
        if k < len(images):
            for key, value in images[k].items():
                draft.add(key, value)
        else:
            draft.add("images", f"cam{k + 1}/*.tif", "none was found")
        if project.stacked:
            draft.add("stacked", True)
        if k < len(crops):
            draft.add("crop", crops[k])
        if k < len(project.calibrations):
            path, view = project.calibrations[k]
            draft.add("calibration", draft.relative(path))
            if view is not None:
                draft.add("view", view + 1)
        else:
            draft.add("calibration", f"cam{k + 1}.txt", "none was found")


def init_experiment(folder: Path | str, out: Path | str | None = None, overwrite: bool = False) -> Path:
    """Write an experiment file for `folder`, by default into it. What had to be guessed is marked CHECK."""
    folder = Path(folder)
    out = Path(out or folder / "experiment.toml")
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder; give the one that holds the images and calibrations")
    refuse_existing([out], overwrite)
    folder = folder.resolve()
    project = read_project(folder)
    complete(project, folder)
    named = [path for path, _ in project.calibrations] + [file for files in project.sequences for file in files]
    refuse_existing([out], True, [*named, *filter(None, [project.source])])
    cameras, unit = _read_cameras(project)
    crops, seen = _survey(project, cameras)

    with writing(out):
        out.parent.mkdir(parents=True, exist_ok=True)  # the patterns are tried from there
    draft = _Draft(project, out.parent.resolve())
    if project.source:
        draft.lines += [f"# From {draft.relative(project.source)}{draft.remark('project')}", ""]
    _volume(draft, seen)
    draft.add("unit", unit or "mm", *([] if unit else ["that of the calibrations"]))
    draft.lines += ["", "[timing]"]
    draft.add("dt", project.dt or 1.0, *([] if project.dt else ["seconds between the two frames of a pair"]))
    if project.double_frame:
        draft.add("double_frame", True)
    _cameras(draft, crops)
    with atomic(out) as partial:
        partial.write_text("\n".join(draft.lines) + "\n", encoding="utf-8")
    if draft.checks:
        doubt(f"{out}: check {', '.join(dict.fromkeys(draft.checks))}; the lines are marked CHECK")
    return out
