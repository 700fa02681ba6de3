"""Cameras and the poses of a board that was held freely, adjusted together."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.cameras.base import Camera
from torchpiv.cameras.matrix import fit_matrix
from torchpiv.cameras.pinhole import PinholeCamera
from torchpiv.cameras.polynomial import CorrectedCamera
from torchpiv.cameras.straight import RayPolynomial, ray_coordinates

# A camera's changes: its turn (3), the pixel of the scene's middle (2), its magnification there, its inverse distance,
# the direction of the middle (2), its aspect and shear, and k1, k2, p1, p2. Long lenses couple them least in this form.
_LENS = 15
_ASPECT, _CENTRE, _DISTORTION = 0.05, 0.3, 0.05  # priors: relative, in image widths, and at the image's edge
_BEND = 2.0  # pixels: the prior of each term of a polynomial
_DIFFERENCE = 1e-6
_SETTLED, _ITERATIONS = 2e-3, 60


class Sighting(NamedTuple):
    """The marks `points` (N, 3) of the board in one `pose`, which one `camera` saw at `pixels` (N, 2)."""

    camera: int
    pose: int
    points: Tensor
    pixels: Tensor
    weight: float = 1.0  # of its residuals


class Bundle(NamedTuple):
    """`lenses`, a polynomial in `bends` for each or none, and `poses` (P, 4, 4) from the board to the world."""

    lenses: list[PinholeCamera]
    poses: Tensor
    bends: Sequence[RayPolynomial] = ()

    @property
    def cameras(self) -> list[Camera]:
        """Each lens with its polynomial."""
        return [*map(CorrectedCamera, self.lenses, self.bends)] if self.bends else [*self.lenses]

    def world(self, sighting: Sighting) -> Tensor:
        """Where its marks (N, 3) are."""
        pose = self.poses[sighting.pose]
        return sighting.points @ pose[:3, :3].T + pose[:3, 3]

    def residuals(self, detections: Sequence[Sighting]) -> list[Tensor]:
        """(N, 2) for each, in pixels."""
        cameras = self.cameras
        return [own.pixels - cameras[own.camera](self.world(own)) for own in detections]


def _rotation(turn: Tensor) -> Tensor:
    return torch.linalg.matrix_exp(torch.linalg.cross(torch.eye(3).to(turn), turn.expand(3, 3)))


def _reach(lens: PinholeCamera) -> float:
    """The tangent of half the field of view."""
    assert lens.shape is not None
    return max(lens.shape) / 2 / float(lens.intrinsics[0, 0])


def _shear(lens: PinholeCamera) -> Tensor:
    """A window at a slant shears the image. OpenCV's intrinsics cannot say so, and so the lens's rotation does."""
    return lens.rotation[0] @ lens.rotation[1]


def _sheared(view: Tensor, shear: Tensor) -> Tensor:
    return torch.cat([view[:1] + shear * view[1:2], view[1:]])


def extrinsics(lens: PinholeCamera) -> Tensor:
    """The rigid motion (4, 4) from the world to `lens`."""
    view = torch.cat([lens.rotation, lens.translation[:, None]], 1)
    return torch.cat([_sheared(view, -_shear(lens)), view.new_tensor([[0, 0, 0, 1]])])


def placed(lens: PinholeCamera, view: Tensor) -> PinholeCamera:
    """`lens` with the `extrinsics` `view` (4, 4)."""
    view = _sheared(view, _shear(lens))
    return PinholeCamera(lens.intrinsics, view[:3, :3], view[:3, 3], lens.distortion, lens.shape)


def _changed(lens: PinholeCamera, middle: Tensor, change: Tensor) -> PinholeCamera:
    seen = lens.rotation @ middle + lens.translation
    focal, direction = lens.intrinsics.diagonal()[:2], seen[:2] / seen[2]
    pixel = focal * direction + lens.intrinsics[:2, 2] + change[3:5] * focal * _reach(lens)
    longer = change[6].clamp(-1, 1).exp()
    focal = focal * longer * torch.stack([change[5], change[5] + change[9]]).clamp(-1, 1).exp()
    direction = direction + change[7:9]
    intrinsics = torch.diag(torch.cat([focal, focal.new_ones(1)]))
    intrinsics[:2, 2] = pixel - focal * direction
    turn, shear = _rotation(change[:3] + torch.stack([-change[8], change[7], 0 * change[7]])), _shear(lens)
    rotation = _sheared(turn @ _sheared(lens.rotation, -shear), shear + change[10])
    translation = torch.cat([direction, focal.new_ones(1)]) * seen[2] * longer - rotation @ middle
    powers = change.new_tensor([2, 4, 1, 1])
    distortion = (lens.distortion[:4] + change[11:] / _reach(lens) ** powers) * longer**powers
    return PinholeCamera(intrinsics, rotation, translation, distortion, lens.shape)


def _oddness(lens: PinholeCamera) -> Tensor:
    """How far a lens is from a plain one, as residuals (8,) in standard deviations."""
    assert lens.shape is not None
    size, matrix = lens.intrinsics.new_tensor(lens.shape[::-1]), lens.intrinsics
    distortion = lens.distortion[:4] * _reach(lens) ** size.new_tensor([2, 4, 1, 1]) / _DISTORTION
    aspect = torch.stack([(matrix[1, 1] / matrix[0, 0]).log(), _shear(lens)]) / _ASPECT
    return torch.cat([aspect, (matrix[:2, 2] - size / 2) / size.max() / _CENTRE, distortion])


def with_bends(bundle: Bundle, detections: Sequence[Sighting], degrees: tuple[int, int]) -> Bundle:
    """`bundle` with a polynomial of zeros for each camera, which can take up refraction and a tilted sensor."""
    bends = []
    for k, lens in enumerate(bundle.lenses):
        points = torch.cat([bundle.world(own) for own in detections if own.camera == k])
        bends.append(RayPolynomial(ray_coordinates(fit_matrix(points, lens(points)), points), degrees))
    return bundle._replace(bends=bends)


class _BundleProblem:
    """The unknowns are each camera's, and then a turn and a shift of each pose.

    A camera's are the changes of its lens or, if it has one, of its polynomial, which can imitate all of those.
    """

    def __init__(self, bundle: Bundle, detections: Sequence[Sighting], noise: float) -> None:
        self.middle, self.noise = torch.cat([bundle.world(own) for own in detections]).mean(0), noise
        self.width = bundle.bends[0].coefficients.numel() if bundle.bends else _LENS
        self.first_pose = self.width * len(bundle.lenses)
        self.points, self.pixels, self.poses, self.weights = [], [], [], []
        for k in range(len(bundle.lenses)):
            own = [sighting for sighting in detections if sighting.camera == k]
            self.points.append(torch.cat([one.points for one in own]))
            self.pixels.append(torch.cat([one.pixels for one in own]))
            self.poses.append(torch.cat([one.points.new_full((len(one.points),), one.pose).long() for one in own]))
            self.weights.append(torch.cat([torch.full_like(one.pixels, one.weight) for one in own]))

    def _world(self, bundle: Bundle, k: int) -> Tensor:
        poses = bundle.poses[self.poses[k]]
        return (poses[:, :3, :3] @ self.points[k][..., None])[..., 0] + poses[:, :3, 3]

    def _prior(self, bundle: Bundle, k: int) -> Tensor:
        odd = bundle.bends[k].coefficients.flatten() / _BEND if bundle.bends else _oddness(bundle.lenses[k])
        return self.noise * odd

    def cost(self, bundle: Bundle) -> float:
        total = 0.0
        for k, camera in enumerate(bundle.cameras):
            total += float(((camera(self._world(bundle, k)) - self.pixels[k]) * self.weights[k]).square().sum())
            total += float(self._prior(bundle, k).square().sum())
        return total if math.isfinite(total) else math.inf

    def _slopes(self, bundle: Bundle, k: int, world: Tensor) -> tuple[Tensor, Tensor]:
        """Of the pixels (N, 2, U) and of the prior (P, U), by one camera's unknowns."""
        identity = torch.eye(self.width).to(world)
        if bundle.bends:
            terms = bundle.bends[k].terms(world).T
            slopes = torch.cat([torch.stack([terms, 0 * terms], 1), torch.stack([0 * terms, terms], 1)], 2)
            return slopes, identity * self.noise / _BEND
        lenses = [bundle.lenses[k], *(_changed(bundle.lenses[k], self.middle, _DIFFERENCE * own) for own in identity)]
        pixels, odd = torch.stack([own(world) for own in lenses], 2), torch.stack([*map(_oddness, lenses)], 1)
        return (pixels[..., 1:] - pixels[..., :1]) / _DIFFERENCE, (odd[:, 1:] - odd[:, :1]) * self.noise / _DIFFERENCE

    def normal_equations(self, bundle: Bundle) -> tuple[Tensor, Tensor]:
        size = self.first_pose + 6 * len(bundle.poses)
        normal, pull = self.middle.new_zeros(size, size), self.middle.new_zeros(size)
        for k, camera in enumerate(bundle.cameras):
            world, own = self._world(bundle, k), slice(k * self.width, (k + 1) * self.width)
            seen, prior = camera(world), self._prior(bundle, k)
            slopes, prior_slopes = self._slopes(bundle, k, world)
            small = _DIFFERENCE * float(world.std())
            shifts = (camera(world[:, None] + small * torch.eye(3).to(world)) - seen[:, None]).mT / small
            moves = torch.cat([torch.linalg.cross((world - self.middle)[:, None], shifts), shifts], 2)
            weights = self.weights[k]
            misses, slopes, moves = (
                (self.pixels[k] - seen) * weights,
                slopes * weights[..., None],
                moves * weights[..., None],
            )
            rows = torch.cat([slopes.flatten(0, 1), prior_slopes])
            normal[own, own], pull[own] = rows.T @ rows, rows.T @ torch.cat([misses.flatten(), -prior])
            for pose in self.poses[k].unique().tolist():
                mine, at = self.poses[k] == pose, slice(self.first_pose + 6 * pose, self.first_pose + 6 * pose + 6)
                rows = moves[mine].flatten(0, 1)
                normal[at, at] += rows.T @ rows
                normal[at, own] = rows.T @ slopes[mine].flatten(0, 1)
                normal[own, at] = normal[at, own].T
                pull[at] += rows.T @ misses[mine].flatten()
        return normal, pull

    def moved(self, bundle: Bundle, step: Tensor) -> Bundle:
        changes = step[: self.first_pose].view(len(bundle.lenses), -1)
        lenses = bundle.lenses
        if not bundle.bends:
            lenses = [_changed(lens, self.middle, own) for lens, own in zip(lenses, changes, strict=True)]
        bends = [
            RayPolynomial(bend.ray_map, bend.degrees, bend.coefficients + own.view(2, -1))
            for bend, own in zip(bundle.bends, changes, strict=False)
        ]
        motions = torch.eye(4).to(step).repeat(len(bundle.poses), 1, 1)
        for motion, own in zip(motions, step[self.first_pose :].view(-1, 6), strict=True):
            motion[:3, :3] = _rotation(own[:3])
            motion[:3, 3] = self.middle - motion[:3, :3] @ self.middle + own[3:]
        return Bundle(lenses, motions @ bundle.poses, bends)


@torch.no_grad()
def adjust(
    bundle: Bundle, detections: Sequence[Sighting], fixed: int, noise: float, iterations: int = _ITERATIONS
) -> Bundle:
    """Levenberg-Marquardt on all cameras and poses. The pose `fixed` stays, and with it the world's axes.

    The priors, which hold what the marks leave open, are weighed against the marks' `noise` in pixels.
    """
    problem = _BundleProblem(bundle, detections, noise)
    cost, damping = problem.cost(bundle), 1e-6
    for _ in range(iterations):
        normal, pull = problem.normal_equations(bundle)
        scale = normal.diagonal().clamp_min(1e-300).rsqrt() * (normal.diagonal() > 0)
        scale[problem.first_pose + 6 * fixed : problem.first_pose + 6 * fixed + 6] = 0
        normal = normal * scale * scale[:, None]
        while damping < 1e3:
            step = scale * torch.linalg.solve(normal + damping * torch.eye(len(pull)).to(pull), scale * pull)
            trial = problem.moved(bundle, step.nan_to_num(0, 0, 0))
            if (lower := problem.cost(trial)) < cost:
                break
            damping *= 10
        else:
            break
        bundle, settled, cost, damping = trial, lower > (1 - _SETTLED) * cost, lower, max(damping / 30, 1e-13)
        if settled:
            break
    return bundle
