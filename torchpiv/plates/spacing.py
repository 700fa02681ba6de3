"""Whether one camera's pictures show the same plate, moved as `z` says. No camera model is needed for that."""

from collections.abc import Sequence
from itertools import combinations, pairwise

import numpy as np
from scipy.spatial import KDTree

from torchpiv.errors import InputError, doubt
from torchpiv.plates.description import Pictures
from torchpiv.plates.grid import Grid
from torchpiv.plates.planes import scales

_PITCH = 0.015  # relative change that distortion and few marks may feign
_WRONG_GAP, _DOUBTFUL_GAP = 0.25, 0.05  # relative
_HARMLESS, _SLIP = 0.5, 1.5  # pixels
_JUMP = 0.25  # pitches


def common_pixels(grids: Sequence[Grid]) -> np.ndarray:
    """Pixels (P, 2) that lie among the marks of all `grids`, or the nearest to that."""
    pixels = np.vstack([grid.level(0)[1] for grid in grids])
    beyond = np.max([KDTree(grid.level(0)[0]).query(grid.unplane(pixels))[0] for grid in grids], 0)
    return pixels[beyond <= max(0.71, np.quantile(beyond, 0.1))]


def apparent_pitch(grid: Grid, pixels: np.ndarray) -> float:
    """The logarithm of the pixels from mark to mark, around `pixels` (P, 2)."""
    return -float(np.log(scales(grid.unplane.jacobians(pixels)) + 1e-12).mean())


def check_pitch(grids: Sequence[Grid], z: np.ndarray, pitch: float, pictures: Pictures) -> None:
    """Refuse an image whose marks are wider or closer than the plate's distance explains."""
    middle = np.median(np.vstack([grid.pixels for grid in grids]), 0)[None]
    sizes = np.array([apparent_pitch(grid, middle) for grid in grids])
    steepest = np.exp(np.median(sizes)) / (max(grids[0].shape) * pitch)  # no camera is nearer than its view is wide
    rates = [(sizes[a] - sizes[b]) / (z[a] - z[b]) for a, b in combinations(range(len(z)), 2) if z[a] != z[b]]
    options = []
    for rate in sorted([0.0, *(rate for rate in rates if abs(rate) < steepest)], key=abs):
        rest = sizes - rate * z
        limit = _PITCH + 1.5 * abs(rate) * np.ptp(z) / max(len(z) - 1, 1)  # a wrong z is named later
        options += [(rest - own, np.abs(rest - own) > limit, own) for own in rest]
    off, wrong, _ = min(options, key=lambda option: option[1].sum())
    if wrong.any():
        bad, good = int(np.abs(off).argmax()), int(np.abs(off).argmin())
        raise InputError(
            f"{pictures.name(bad)}: its marks are {np.exp(off[bad]):.2f} times as far apart as {pictures.name(good)} "
            "and z lead one to expect, so the pitch differs between the images; use one plate and one lens setting "
            "for all, and give z in the unit of pitch"
        )


def check_gaps(grids: Sequence[Grid], z: np.ndarray, pictures: Pictures) -> None:
    """Light goes straight, so the place on the plate that a pixel sees must change in proportion to z."""
    pixels, pairs = common_pixels(grids), list(pairwise(np.argsort(z, kind="stable")))
    if not pairs:
        return
    size = np.exp(apparent_pitch(grids[0], pixels))
    moves = np.array([(grids[b].unplane(pixels) - grids[a].unplane(pixels)).ravel() for a, b in pairs])
    moves *= size / np.sqrt(len(pixels))  # so that a row's length is in pixels
    gaps = np.array([z[b] - z[a] for a, b in pairs])
    lengths = np.linalg.norm(moves, axis=1)
    for (a, b), gap, length in zip(pairs, gaps, lengths, strict=True):
        if gap and length < 1e-3 * _HARMLESS:
            raise InputError(
                f"{pictures.name(a)} and {pictures.name(b)} show the plate in the same place, so the plane at z = "
                f"{z[a]:g} or {z[b]:g} is missing; give each z its own image"
            )
    if not gaps.any():
        return
    rates = (moves[gaps > 0] / gaps[gaps > 0, None])[np.argsort(lengths[gaps > 0] / gaps[gaps > 0])]
    rate = min(rates, key=lambda own: round(float(np.linalg.norm(rates - own, axis=1).sum()), 6))
    moved = moves @ rate / (rate @ rate)
    worst = int(np.linalg.norm(moves - gaps[:, None] * rate, axis=1).argmax())
    (a, b), gap = pairs[worst], gaps[worst]
    between = f"from {pictures.name(a)} to {pictures.name(b)} the plate moves"
    error, sideways = abs(moved[worst] - gap), np.linalg.norm(moves[worst] - moved[worst] * rate)
    if error * np.linalg.norm(rate) > max(_HARMLESS, sideways) and error > _DOUBTFUL_GAP * gap:
        message = f"{between} by about {moved[worst]:.3g}, to judge by the other images, but z says {gap:g}"
        if error > _WRONG_GAP * gap:
            raise InputError(f"{message}; a plane is missing, or the images are out of order: correct z or images")
        doubt(f"{message}; check z and the traverse")
    elif sideways > _JUMP * size:
        raise InputError(
            f"{between} sideways by {sideways / size:.1f} pitches; check that no plane is missing from z and that "
            "the camera stood still, or give origin for each image"
        )
    elif sideways > _SLIP:
        doubt(f"{between} sideways by {sideways:.1f} pixels; check the traverse, and that the camera stood still")
