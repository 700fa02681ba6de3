"""Projects of MyPTV: `params_file.yml`."""

import glob
import re
from contextlib import suppress
from pathlib import Path

from torchpiv.errors import InputError
from torchpiv.io.images.finding import list_files
from torchpiv.io.paths import locate, places
from torchpiv.io.projects.base import Project
from torchpiv.io.text import read_text
from torchpiv.io.yaml_files import Document


def find(folder: Path) -> list[Path]:
    """The parameter files in `folder`."""
    found = []
    for path in sorted(folder.glob("*.y*ml")):
        with suppress(InputError):
            found += [path] if re.search(r"(?im)^\W*matching\W*:", read_text(path)) else []
    return found


def _images(folder: Path, name: str, suffix: str) -> list[Path]:
    for place in places(folder, name):
        with suppress(InputError):
            return list_files(place, [f"*{glob.escape(suffix)}"]).files
    return []


def read(path: Path) -> Project:
    """The project whose parameters are at `path`."""
    document = Document(path)
    names = document.texts("matching.camera_names")
    project = Project(path, len(names) or None)
    project.name_calibrations(names, [locate(path.parent, name) for name in names])
    if document.get("matching.ROI"):
        project.limit(document.numbers("matching.ROI", 6))
    # It segments one camera at a time, so the file names one folder, and the others follow by analogy.
    example = str(document.get("segmentation.images_folder") or "")
    names = [Path(name).name for name in names]
    if known := max((name for name in names if name and name in example), key=len, default=None):
        folders = [name.join(example.rsplit(known, 1)) for name in names]
        suffix = str(document.get("segmentation.image_extension") or "")
        sequences = [_images(path.parent, name, suffix) for name in folders]
        if project.all_found("images", folders, sequences):
            start, count = (int(document.number(f"segmentation.{k}", 0)) for k in ("image_start", "Number_of_images"))
            chosen = [files[start : start + count if count else None] for files in sequences]
            project.sequences = chosen if min(map(len, chosen)) > 1 else sequences  # one image is a trial
    return project
