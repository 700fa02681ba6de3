"""Completing what a project says from the files in its folder, with a doubt for each guess."""

from contextlib import suppress
from pathlib import Path

from torchpiv.errors import InputError, collecting, doubt
from torchpiv.io.cameras.calibration import read_view
from torchpiv.io.images.files import read_image
from torchpiv.io.images.finding import as_listed
from torchpiv.io.images.names import order
from torchpiv.io.images.series import series_of
from torchpiv.io.images.timeline import align
from torchpiv.io.projects import Project, naming
from torchpiv.io.projects.calibration_search import find_calibrations
from torchpiv.io.projects.openptv import SPLITTER
from torchpiv.io.projects.plate_search import PlatePictures, find_plate, pictures_of_plate
from torchpiv.io.projects.sequence_search import find_sequences

_TOLD = 8  # rejected files; more of them only repeat the reason
_GUESS = "guessed from the files' names"


def _guess_calibrations(project: Project, folder: Path, families: list[list[Path]], cameras: int | None) -> None:
    sets, rejections = find_calibrations(folder, families, cameras)
    for reason in rejections[:_TOLD]:
        doubt(f"not used as a calibration: {reason}")
    if sets:
        project.calibrations = [(folder / file, view) for file, view in sets[0]]
        rivals = [views[0][0].as_posix() for views in sets[1:] if len(views) > 1]
        project.doubt("calibration", _GUESS + (f"; there is also {', '.join(rivals[:3])}" if rivals else ""))


def _tiles(project: Project, image: Path) -> list[int]:
    """The parts of `image` that the cameras take if it is exactly as large as all their views; else none."""
    with suppress(InputError, IndexError):
        shape, whole = read_view(*project.calibrations[0])[0].shape, read_image(image).shape
        count = len(project.calibrations)
        if shape and (whole[0] % shape[0], whole[1] % shape[1]) == (0, 0):
            grid = whole[0] // shape[0], whole[1] // shape[1]
            if grid[0] * grid[1] == count > 1:
                return SPLITTER if grid == (2, 2) else list(range(count))
    return []


def _guess_sequences(project: Project, folder: Path, families: list[list[Path]]) -> None:
    options = find_sequences(folder, families, project.count)
    if not options:
        return
    best = options[0]
    if project.tiles or _tiles(project, folder / best.files[0][0]):
        best = next((o for o in options if len(o.files) == 1 and best.files[0][0] in o.files[0]), best)
    project.sequences = [_in_time([folder / file for file in files]) for files in best.files]
    taken = {file for files in best.files for file in files}
    rivals = (o.files[0][0] for o in options if len(o.files) == len(best.files) and o.files[0][0] not in taken)
    rival = next(rivals, None)
    project.doubt("images", _GUESS + (f"; there is also {rival.as_posix()}" if rival else ""))
    if best.paired:
        project.double_frame = True
        project.doubt("double_frame", "the files' names come in pairs")


def _stack(project: Project) -> None:
    """Note images that are twice as tall as their calibration says."""
    with suppress(InputError):
        shape = read_view(*project.calibrations[0])[0].shape
        if not project.tiles and shape and read_image(project.sequences[0][0]).shape == (2 * shape[0], shape[1]):
            project.stacked = project.double_frame = True
            project.doubt("stacked", "the images are twice as tall as the calibration says")


def _match(project: Project) -> None:
    """If there are more calibrations than sequences or fewer, keep those whose numbers have a partner."""
    files = [file for file, _ in project.calibrations]
    ours = naming.labels(files) or [view + 1 for _, view in project.calibrations if view is not None]
    theirs = naming.labels([sequence[0] for sequence in project.sequences]) or []
    if len(ours) != len(theirs) and len(set(ours) & set(theirs)) == min(len(ours), len(theirs)) > 1:
        left = ", ".join(map(str, sorted(set(ours) ^ set(theirs))))
        project.doubt("calibration", f"camera {left} is left out, for lack of images or of a calibration")
        project.calibrations = [c for c, label in zip(project.calibrations, ours, strict=True) if label in theirs]
        project.sequences = [s for s, label in zip(project.sequences, theirs, strict=True) if label in ours]


def _question_frames(project: Project) -> None:
    """Read the frames' times as a run will, and mark what it would warn of or refuse."""
    notes: list[str] = []
    try:
        listed = map(as_listed, project.sequences)
        cameras = [series_of(files, project.pages_of(k), project.stacked) for k, files in enumerate(listed)]
        if not project.double_frame and len(cameras[0].frames) > 2 and set(cameras[0].parts) == {0, 1}:
            project.double_frame = True
            project.doubt("double_frame", "the images come in twos")
        with collecting(notes):
            align(cameras, project.double_frame)
        project.dt = project.dt or (None if project.double_frame else cameras[0].period)
    except InputError as error:
        notes.append(str(error))
    for note in notes:
        project.doubt("images", note)


def _in_time(files: list[Path]) -> list[Path]:
    with suppress(InputError):
        if len((found := order(files)).files) == len(files):
            return found.files
    return files


def _without(families: list[list[Path]], files: set[Path]) -> list[list[Path]]:
    return [rest for family in families if (rest := [file for file in family if file not in files])]


def complete(project: Project, folder: Path) -> PlatePictures | None:
    """Fill in the calibrations and images that `project` lacks from the files below `folder`.

    Pictures of a plate among those are no recording, and are returned.
    """
    families = [] if project.calibrations and project.sequences else naming.families(folder)
    if project.source:  # DaVis keeps its pictures of the plate there
        families = [own for own in families if own[0].parts[0].lower() != "properties" or not project.calibrations]
    seen = pictures_of_plate(folder, families)
    others = _without(families, seen)
    if not project.calibrations:
        named = [o for o in find_sequences(folder, others, None)[:1] if o.evidence == 2]
        _guess_calibrations(project, folder, others, project.count or (len(named[0].files) if named else None))
    if len(project.calibrations) > 1:
        project.count = project.count or len(project.calibrations)
    plate = find_plate(folder, families, seen, project.count, not project.calibrations)
    if not project.sequences:
        if plate and len(plate.cameras) > 1 and not project.calibrations:
            project.count = project.count or len(plate.cameras)
        _guess_sequences(project, folder, _without(others, plate.files if plate else set()))
    if plate and plate.may_be_recording and project.calibrations and not project.sequences:
        plate = None
        _guess_sequences(project, folder, families)
        project.doubt("images", "they show a regular grid, and may be pictures of a plate")
    if len(project.sequences) == 1 and not project.tiles:
        project.tiles = _tiles(project, project.sequences[0][0])
        project.doubt("crop", "the views seem to share one sensor; their order on it is a guess")
    if len(project.calibrations) > 1 and project.sequences:
        _stack(project)
    _match(project)
    if project.sequences:
        _question_frames(project)
    return plate
