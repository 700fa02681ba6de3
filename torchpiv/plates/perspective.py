"""The centre of a disc's image is not the image of its centre."""

from dataclasses import replace

import numpy as np
import torch

from torchpiv.cameras import Camera
from torchpiv.plates.description import View

_ANGLES = np.pi * np.arange(12) / 12


def unbiased(view: View, camera: Camera) -> View:
    """`view` with each dot's pixel moved from the centre of symmetry of its outline to the image of its centre."""
    if not view.radius:
        return view
    rim = view.radius * np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], 1) @ view.pose[:3, :2].T
    one, other, middle = (camera(torch.from_numpy(view.points[:, None] + own)).numpy() for own in (rim, -rim, 0))
    chords = one - other
    tangents = np.roll(chords, len(_ANGLES) // 2, 1)  # on an ellipse, along the conjugate diameter
    normals = tangents[..., ::-1] * [1, -1] / np.linalg.norm(tangents, axis=2, keepdims=True) ** 0.5
    across = (normals * ((one + other) / 2 - middle)).sum(2, keepdims=True)
    bias = np.linalg.pinv(normals) @ across
    return replace(view, pixels=view.pixels - bias[..., 0])
