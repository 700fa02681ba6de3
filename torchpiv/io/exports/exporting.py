"""A folder of results in other programs' formats."""

import re
from contextlib import suppress
from pathlib import Path

from torchpiv.errors import InputError, doubt, require_choice
from torchpiv.io.atomic import atomic, refuse_existing, remove
from torchpiv.io.exports import davis, flowtracks, matlab, paraview, tecplot
from torchpiv.io.exports.run import Run
from torchpiv.io.results.listing import outdated

# Each has `write`, and a regular expression for the names of the `FILES` that it makes.
_FORMATS = {"paraview": paraview, "tecplot": tecplot, "matlab": matlab, "flowtracks": flowtracks, "davis": davis}


def export(
    results: Path | str, format: str = "paraview", out: Path | str | None = None, overwrite: bool = False
) -> list[Path]:
    """Convert a folder of `results` to "paraview", "tecplot", "matlab", "flowtracks" or "davis"; return the files.

    They go to `out`, by default a folder within `results` that is named after the format. With `overwrite` they
    take the place of all that an earlier export wrote there.
    """
    require_choice("format", format, _FORMATS)
    folder, usual = Run(Path(results)), Path(results) / format
    out = Path(out or usual)
    alike = {path for path in out.glob("*") if re.fullmatch(_FORMATS[format].FILES, path.name)}
    refuse_existing(sorted(alike), overwrite)
    record, earlier = out / f".{format}-files", set(alike) if out.resolve() == usual.resolve() else set()
    with suppress(OSError, ValueError):
        earlier = alike & {out / name for name in record.read_text(encoding="utf-8").split()}
    files: list[Path] = []
    try:
        files.extend(_FORMATS[format].write(folder, out))
        if not files:
            raise InputError(
                f"{results}: holds no velocity fields or tracks; use `run`, or export its particles to paraview"
            )
        remove(earlier.difference(files))
    finally:
        if files:
            with atomic(record) as partial:
                names = sorted(path.name for path in earlier.union(files) if path.exists())
                partial.write_text("\n".join(names) + "\n", encoding="utf-8")
    if note := outdated(folder.summary):
        doubt(note)
    if others := sorted(alike.difference(files, earlier)):
        doubt(f"{len(others)} files that are no part of this export lie among it, such as {others[0]}; move them away")
    return files
