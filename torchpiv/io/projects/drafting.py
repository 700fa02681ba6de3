"""Writing an `experiment.toml` for a folder, from other programs' project files where it has them."""

from pathlib import Path

from torchpiv.cameras import Camera
from torchpiv.cameras.common_view import common_view
from torchpiv.core import Volume
from torchpiv.errors import InputError, doubt
from torchpiv.io.atomic import refuse_existing, writing
from torchpiv.io.cameras.calibration import read_view
from torchpiv.io.images.sources import Source
from torchpiv.io.projects import Project, naming, read_project
from torchpiv.io.projects.draft import Draft
from torchpiv.io.projects.guessing import complete
from torchpiv.io.projects.patterns import describe
from torchpiv.io.projects.plate_drafting import PLATE_FILE, unit_of_plate, write_plate
from torchpiv.io.projects.plate_search import PlatePictures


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
            Source([(file, project.pages_of(k).start or 0) for file in files[:3]], stacked=project.stacked).shape()
            for k, files in enumerate(project.sequences)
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


def _volume(draft: Draft, project: Project, seen: Volume | None) -> None:
    ranges = [limits if limits and limits[0] < limits[1] else None for limits in project.ranges]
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


def _name_plate(project: Project, path: Path, plate: PlatePictures | None, written: bool) -> None:
    """Make the plate's file at `path` each camera's calibration. Cameras are matched by their numbers, or in turn."""
    ours = plate.labels if plate and written else []
    theirs = [str(label) for label in naming.labels([files[0] for files in project.sequences]) or []]
    views = list(range(len(project.sequences) or len(ours) or 2))
    if len(ours) != len(theirs) and len(common := [label for label in theirs if label in ours]) > 1:
        if len(common) < len(theirs):
            left = ", ".join(label for label in theirs if label not in ours)
            project.doubt("calibration", f"camera {left} is left out, for lack of a picture of the plate")
        project.sequences = [own for own, label in zip(project.sequences, theirs, strict=True) if label in ours]
        views = [ours.index(label) for label in common]
    elif ours and len(ours) != len(views):
        project.doubt("calibration", f"{path.name} has {len(ours)} cameras, and the recording {len(views)}")
    elif theirs and ours and ours != theirs:
        project.doubt("calibration", f"cameras {', '.join(ours)} of the plate are taken to be {', '.join(theirs)}")
    project.calibrations = [(path, None if view == k else view) for k, view in enumerate(views)]


def _cameras(draft: Draft, project: Project, crops: list[list[int]]) -> None:
    images = [describe(draft.folder, list(map(draft.relative, files))) for files in project.sequences]
    images = images[:1] * len(crops) or images
    for k in range(max(len(images), len(project.calibrations), 2)):
        draft.lines += ["", "[[camera]]"]
        if k < len(images):
            for key, value in images[k].items():
                draft.add(key, value)
        else:
            draft.add("images", f"cam{k + 1}/*.tif", "none was found")
        if k < len(project.pages):
            pages = project.pages_of(k)
            ends = f"{pages.start}:{pages.stop}" + f":{pages.step}" * (pages.step > 1)
            draft.add("pages", ends if len(project.pages[k]) > 1 else pages.start)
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
    """Write an experiment file for `folder`, by default into it. What had to be guessed is marked CHECK.

    Pictures of a plate get a `plate.toml` beside it. One that is there already is used, and never replaced.
    """
    folder = Path(folder)
    out = Path(out or folder / "experiment.toml")
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder; give the one that holds the images and calibrations")
    refuse_existing([out], overwrite)
    folder = folder.resolve()
    project = read_project(folder)
    plate, plate_file = complete(project, folder), out.with_name(PLATE_FILE)
    named = [path for path, _ in project.calibrations] + [file for files in project.sequences for file in files]
    refuse_existing([out], True, [*named, *filter(None, [project.source])])
    if plate and out == plate_file:
        raise InputError(f"{out}: is the name for the description of the plate; choose another --out")
    cameras, unit = _read_cameras(project)
    crops, seen = _survey(project, cameras)

    with writing(out):
        out.parent.mkdir(parents=True, exist_ok=True)  # the patterns are tried from there
    kept = next((path for path in (plate_file, folder / PLATE_FILE) if path.is_file() and path != out), None)
    if plate and not kept:
        write_plate(plate_file, folder, plate)
    if (plate or kept) and len(project.calibrations) < 2:
        project.doubts.pop("calibration", None)
        _name_plate(project, kept or plate_file, plate, not kept)
        unit = unit_of_plate(kept) if kept else plate.unit if plate else ""
    draft = Draft(out, project.doubts)
    if project.source:
        draft.lines += [f"# From {draft.relative(project.source)}{draft.remark('project')}", ""]
    _volume(draft, project, seen)
    draft.add("unit", unit or "mm", *([] if unit else ["that of the calibrations"]))
    draft.lines += ["", "[timing]"]
    draft.add("dt", project.dt or 1.0, *([] if project.dt else ["seconds between the two frames of a pair"]))
    if project.double_frame:
        draft.add("double_frame", True)
    _cameras(draft, project, crops)
    if checks := draft.write():
        doubt(f"{out}: check {checks}; the lines are marked CHECK")
    return out
