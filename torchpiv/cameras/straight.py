"""Corrections of a pinhole that keep its lines of sight straight, and so hold beyond a thin target.

A polynomial in x, y and z spends terms on bending the rays, which light in a uniform fluid never does. A polynomial in
the pixel, plus another times the inverse distance, can describe any lens behind any window, and nothing else.
"""

import torch
from torch import Tensor

from torchpiv.cameras.base import Camera
from torchpiv.cameras.fitting import CameraFit, fit_camera
from torchpiv.cameras.matrix import MatrixCamera, fit_matrix
from torchpiv.cameras.polynomial import CorrectedCamera, PolynomialCamera, exponents_up_to
from torchpiv.core import Volume

DEGREES = ((2, 1), (3, 1), (3, 2), (3, 3), (4, 3), (5, 1), (5, 3), (5, 4), (7, 3))  # of the two polynomials
_POINTS_A_TERM = 2
_WORTH = 0.93  # a richer model must bring the held-out error below this share
_PATCHES, _FOLDS = 9, 5  # across the target. Errors of neighbouring marks are alike, so whole patches are held out.
_UNSEEN = 1e-3  # singular values below this share of the largest say nothing
_WIDER, _DEEPER, _OUTSIDE = 1.15, 4.0, 0.05  # the region in which a copy follows, and the weight of its outer part
_FAITHFUL, _HIGHEST = 0.003, 7  # pixels of a copy's RMS error; its degree


def _homogeneous(points: Tensor) -> Tensor:
    return torch.cat([points, torch.ones_like(points[:, :1])], 1)


def _mapped(matrix: Tensor, points: Tensor) -> Tensor:
    seen = _homogeneous(points) @ matrix.T
    return seen[:, :3] / seen[:, 3:]


def ray_coordinates(matrix: Tensor, points: Tensor) -> Tensor:
    """A projective map (4, 4) to a camera `matrix`'s column and row, and to a depth; -1 to 1 over `points` (N, 3)."""
    middle = points.mean(0)
    seen = matrix @ _homogeneous(middle[None])[0]
    sight = torch.linalg.cross(*(matrix[:2, :3] - seen[:2, None] / seen[2] * matrix[2, :3]))
    ray_map = torch.stack([matrix[0], matrix[1], torch.cat([sight, -(sight @ middle)[None]]), matrix[2]])
    places = _mapped(ray_map, points)
    slope = torch.linalg.pinv(_homogeneous(places[:, :2])) @ places[:, 2]
    ray_map[2] -= slope @ matrix  # so that depth is across a target that is seen at a slant
    low, high = _mapped(ray_map, points).aminmax(dim=0)
    ray_map[:3] = (ray_map[:3] - (low + high)[:, None] / 2 * ray_map[3]) / ((high - low)[:, None] / 2)
    return ray_map


class RayPolynomial(PolynomialCamera):
    """A polynomial in `ray_coordinates`, of these `degrees` in the pixel without and with the depth."""

    ray_map: Tensor

    def __init__(self, ray_map: Tensor, degrees: tuple[int, int], coefficients: Tensor | None = None) -> None:
        powers = [p for p in exponents_up_to(max(degrees) + 1) if p[2] < 2 and p[0] + p[1] <= degrees[p[2]]]
        zeros = ray_map.new_zeros(2, len(powers))
        super().__init__(ray_map.new_tensor(powers), zeros if coefficients is None else coefficients)
        self.register_buffer("ray_map", ray_map)
        self.degrees = degrees

    def terms(self, points: Tensor) -> Tensor:
        """The monomials (T, N) at `points` (N, 3)."""
        return super().terms(_mapped(self.ray_map, points))

    def in_world(self, points: Tensor) -> PolynomialCamera:
        """A copy in x, y and z, which files can hold. It follows this one at the target's `points` and well beyond."""
        ends = points.new_tensor([_WIDER, _WIDER, _DEEPER])
        around = _mapped(self.ray_map.inverse(), Volume(-ends, ends).nodes((11, 11, 11)).view(-1, 3))
        near = _mapped(self.ray_map.inverse(), Volume(-ends / ends, ends / ends).nodes((9, 9, 5)).view(-1, 3))
        reach = float((points - points.mean(0)).norm(dim=1).max())  # a deep target's map may pass infinity
        near, around = (own[(own - points.mean(0)).norm(dim=1) < 2 * reach] for own in (near, around))
        inner = torch.cat([points[:: 1 + len(points) // 400], near])
        samples = torch.cat([inner, around])
        weights = torch.cat([torch.ones_like(inner[:, :1]), torch.full_like(around[:, :1], _OUTSIDE)])
        values, (low, high) = weights * self(samples), samples.aminmax(dim=0)
        box = (low + high) / 2, (high - low) / 2
        for degree in range(min(max(self.degrees[0], self.degrees[1] + 1), _HIGHEST), _HIGHEST + 1):
            exponents = points.new_tensor(exponents_up_to(degree))
            terms = weights * PolynomialCamera(exponents, points.new_zeros(2, len(exponents)), *box).terms(samples).T
            coefficients = torch.linalg.pinv(terms, rtol=1e-10) @ values
            if (terms @ coefficients - values).square().sum() < _FAITHFUL**2 * len(inner):
                break
        return PolynomialCamera(exponents, coefficients.T, *box)


def _solved(terms: Tensor, values: Tensor) -> Tensor:
    return torch.linalg.pinv(terms.T @ terms, rtol=_UNSEEN**2, hermitian=True) @ (terms.T @ values)


def fit_straight(points: Tensor, pixels: Tensor) -> CameraFit:
    """As `fit_camera`, with a "pinhole" or, where held-out patches of the target ask for it, straight "rays-A-B"."""
    plain = fit_camera(points, pixels, "pinhole")
    assert isinstance(plain.camera, MatrixCamera)
    ray_map = ray_coordinates(fit_matrix(points, pixels), points)
    patches = ((_mapped(ray_map, points)[:, :2] + 1) * (_PATCHES / 2)).floor().clamp_max(_PATCHES - 1)
    folds = (patches @ patches.new_tensor([1, 2])) % _FOLDS
    held_out, best, chosen = dict[str, float](), "pinhole", None
    for degrees in ((1, 0), *DEGREES):  # the first adds nothing to a pinhole
        bend = RayPolynomial(ray_map, degrees)
        terms = bend.terms(points).T
        if degrees != (1, 0) and len(points) < _POINTS_A_TERM * terms.shape[1]:
            continue
        rest = plain.residuals.clone()
        for fold in range(_FOLDS):
            own = folds == fold
            rest[own] -= terms[own] @ _solved(terms[~own], plain.residuals[~own])
        name = "rays-{}-{}".format(*degrees) if held_out else "pinhole"
        held_out[name] = float(rest.square().sum(1).mean().sqrt())
        if held_out[name] < _WORTH * held_out[best] - 1e-3:
            best, chosen = name, RayPolynomial(ray_map, degrees, _solved(terms, plain.residuals).T)
    camera: Camera = plain.camera if chosen is None else CorrectedCamera(plain.camera, chosen.in_world(points))
    return CameraFit(camera, best, pixels - camera(points), held_out)
