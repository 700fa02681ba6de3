"""A folder of results in other programs' formats."""

from pathlib import Path

from torchpiv.errors import InputError, require_choice
from torchpiv.io.atomic import refuse_existing
from torchpiv.io.exports import flowtracks, matlab, paraview, tecplot
from torchpiv.io.exports.run import Run

# Each has `write`, and the patterns of the `FILES` that it makes.
_FORMATS = {"paraview": paraview, "tecplot": tecplot, "matlab": matlab, "flowtracks": flowtracks}


def export(
    results: Path | str, format: str = "paraview", out: Path | str | None = None, overwrite: bool = False
) -> list[Path]:
    """Convert a folder of `results` to "paraview", "tecplot", "matlab" or "flowtracks"; return the files.

    They go to `out`, by default a folder within `results` that is named after the format.
    """
    require_choice("format", format, _FORMATS)
    folder, out = Run(Path(results)), Path(out or Path(results) / format)
    refuse_existing((path for pattern in _FORMATS[format].FILES for path in out.glob(pattern)), overwrite)
    files = list(_FORMATS[format].write(folder, out))
    if not files:
        raise InputError(f"{results}: holds no velocity fields; use `run`, or export its particles to paraview")
    return files
