"""Writing a `plate.toml` for pictures of a plate. What only the plate's owner knows is left to fill in."""

from contextlib import suppress
from pathlib import Path

from torchpiv.errors import InputError, doubt
from torchpiv.io.projects.draft import Draft
from torchpiv.io.projects.plate_search import PlatePictures
from torchpiv.io.toml_files import read_toml

PLATE_FILE = "plate.toml"


def unit_of_plate(path: Path) -> str:
    """The unit that a plate's file states, however far it has been filled in; else an empty one."""
    with suppress(InputError):
        if isinstance(table := read_toml(path).get("plate"), dict) and isinstance(unit := table.get("unit"), str):
            return unit
    return ""


def _target(draft: Draft, folder: Path, found: PlatePictures) -> None:
    draft.lines.append("[plate]")
    if found.marks:
        draft.add("marks", draft.relative(folder / found.marks), "X Y Z of each mark; for a regular grid, give `pitch`")
    else:
        draft.lines += [
            "# pitch =   # FILL IN: the distance between two marks along X and Y, on one level",
            "# levels = 2   # if a second level lies half a pitch off; `step` is its height",
            '# marks = "target.txt"   # in place of the pitch, X Y Z of each mark of any other target',
        ]
    draft.add("unit", found.unit or "mm", *([] if found.unit else ["that of the plate's lengths"]))


def _camera(draft: Draft, images: list[Path], z: list[float] | None, unit: str) -> None:
    draft.lines += ["", "[[camera]]"]
    draft.add("images", [draft.relative(image) for image in images])
    if z:
        draft.add("z", z, "from the names" + ("" if unit else ", which may only count the planes"))
    elif len(images) == 1:
        draft.add("z", [0.0])
    else:
        reason = f"Z of mark (0, 0) in each of the {len(images)} images; leave it out only for a plate held freely"
        draft.lines.append(f"# z = []{draft.remark('z', reason)}")
    draft.lines.append("# origin = [column, row]   # a pixel near mark (0, 0) in the first image, if nothing marks it")


def write_plate(path: Path, folder: Path, found: PlatePictures) -> None:
    """Describe the pictures `found` in `folder`, and say what remains to be done."""
    draft = Draft(path, found.doubts)
    _target(draft, folder, found)
    for k, images in enumerate(found.cameras):
        _camera(draft, [folder / image for image in images], found.z[k] if found.z else None, found.unit)
    checks = draft.write()
    needed = "each camera's origin" if found.marks else "the pitch, and each camera's origin if the plate marks none"
    doubt(
        f"{path}: was written for {sum(map(len, found.cameras))} pictures of a plate; fill in {needed}"
        + f", and check {checks}" * bool(checks)
        + f"; `torchpiv calibrate {path} --out DIR` then shows the marks"
    )
