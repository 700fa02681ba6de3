"""The height of a plate's second level."""

from collections.abc import Sequence

import numpy as np
import torch

from torchpiv.cameras.matrix import MatrixCamera, fit_matrix
from torchpiv.errors import InputError, doubt

_SURE = 6.0  # standard deviations
_WRONG = 0.15  # relative difference between a given step and a measured one
_UP = np.array([0.0, 0.0, 1.0])


def measured_step(points: np.ndarray, pixels: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """The step and its standard deviation, from marks at two or more z.

    Args:
        points: (N, 3) the marks, all at the first level's Z.
        pixels: (N, 2).
        second: (N,) which are on the second level.
    """
    x, y, z = ((points - points.mean(0)) / points.std(0)).T
    # What a lens or a window adds to a pinhole is smooth, and so cannot pass for every other mark's height.
    smooth = [x**a * y**b * z**c for c, top in enumerate((3, 2)) for a in range(top + 1) for b in range(top + 1 - a)]
    basis = np.linalg.svd(np.stack(smooth, 1), full_matrices=False)[0]
    step, used = 0.0, ~second
    for _ in range(4):
        moved = torch.from_numpy(points + step * second[:, None] * _UP)
        camera = MatrixCamera(fit_matrix(moved[used], torch.from_numpy(pixels[used])))
        seen, small = camera(moved).numpy(), 1e-3 * points[:, 2].std()
        slopes = (camera(moved + moved.new_tensor(small * _UP)).numpy() - seen) / small * second[:, None]
        slopes, misses = (own - basis @ (basis.T @ own) for own in (slopes, pixels - seen))
        weight = np.square(slopes).sum() + 1e-12
        change = float((slopes * misses).sum() / weight)
        step, used = step + change, np.ones_like(second)
    return step, float(np.sqrt(np.square(misses - change * slopes).mean() / weight))


def settled_steps(
    measured: Sequence[tuple[float, float] | None], faces: Sequence[object], given: float | None
) -> list[float] | None:
    """Each camera's step. Cameras that see one face share it; on the plate's other face it has the other sign.

    None if it is neither given nor measured, and the first level alone will do.

    Args:
        measured: For each camera, `measured_step` or None.
        faces: For each camera, something that is equal among those that see the same face.
        given: The step that the user gave. Where its sign can be measured, only its size counts.
    """
    known = {k: own for k, own in enumerate(measured) if own}
    sure = {k: step for k, (step, deviation) in known.items() if abs(step) > _SURE * deviation}
    if not sure and given is None:
        if len(known) < len(measured):
            raise InputError("the height of the second level cannot be measured from one plane; give step")
        doubt("the height of the second level cannot be measured from these images, so it is left out; give step")
        return None
    size = abs(
        given or np.average([abs(known[k][0]) for k in sure], weights=[(known[k][1] + 1e-12) ** -2 for k in sure])
    )
    for k, step in sure.items():
        first = next(other for other in sure if faces[other] == faces[k])
        if step * sure[first] < 0:
            raise InputError(
                f"cameras {first + 1} and {k + 1} find the second level on opposite sides of the first: the origin "
                "of one is on the wrong level, or its z runs backwards; correct it"
            )
        if abs(abs(step) - size) > _WRONG * size + _SURE * known[k][1]:
            source = "step says" if given else "the cameras together say"
            raise InputError(
                f"camera {k + 1} finds the second level {abs(step):.3g} from the first, but {source} {size:.3g}; "
                "check step and z, and that no plane is missing"
            )
    signs = {faces[k]: np.sign(step) for k, step in sure.items()} or {faces[0]: np.sign(given or 1)}
    return [float(size * signs.get(face, -next(iter(signs.values())))) for face in faces]
