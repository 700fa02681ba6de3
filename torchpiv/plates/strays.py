"""Marks that dirt, a shadow or a reflection has moved."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree

from torchpiv.cameras import Camera
from torchpiv.plates.description import View

_STRAY, _HARMLESS = 6.0, 0.05  # times the median miss, and pixels: a mark beyond both is left out
_AROUND = 15  # marks; warm water makes one part of an image less steady than another


def misses(view: View, camera: Camera) -> np.ndarray:
    """How far (N,) each mark is from where `camera` puts it, in pixels."""
    return np.linalg.norm(view.pixels - camera(torch.from_numpy(view.points)).numpy(), axis=1)


def without_strays(views: Sequence[View], camera: Camera) -> list[View]:
    """One camera's `views`, less the marks that it misses by far more than those around them."""
    found = []
    for view in views:
        own = misses(view, camera)
        around = own[KDTree(view.pixels).query(view.pixels, [*range(1, min(_AROUND, len(own)) + 1)])[1]]
        kept = own <= np.maximum(_STRAY * np.median(around, 1), max(_STRAY * np.median(own), _HARMLESS))
        found.append(replace(view, points=view.points[kept], pixels=view.pixels[kept]))
    return found
