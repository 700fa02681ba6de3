"""The walls of a run, kept with its results so that those need no other file."""

from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch

from torchpiv.errors import InputError
from torchpiv.io.atomic import atomic
from torchpiv.walls import Mesh, Plane, Walls

WALLS = "walls.npz"


def write_walls(path: Path, walls: Walls) -> None:
    """An archive of the `names`, and for each part its point and normal (2, 3) or its triangles (T, 3, 3)."""
    parts = (torch.stack([p.point, p.normal]) if isinstance(p, Plane) else p.triangles for p in walls.parts)
    arrays: dict[str, Any] = {f"part_{k}": part.detach().cpu().numpy() for k, part in enumerate(parts)}
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, names=np.array(walls.names), **arrays)


def read_walls(path: Path) -> Walls:
    """What `write_walls` stored."""
    try:
        with np.load(path) as file:
            parts = [(torch.from_numpy(file[f"part_{k}"]), str(name)) for k, name in enumerate(file["names"])]
        return Walls([Plane(own[0], own[1], name) if own.ndim == 2 else Mesh(own, name) for own, name in parts])
    except (OSError, ValueError, EOFError, BadZipFile, LookupError, TypeError) as error:
        raise InputError(f"{path}: the run's walls cannot be read ({error}); give them with --wall or --stl") from error
