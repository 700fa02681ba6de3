"""The region that cameras see in common, for an experiment that gives no volume."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpiv.cameras.base import Camera
from torchpiv.cameras.polynomial import PolynomialCamera
from torchpiv.core import Volume
from torchpiv.errors import InputError

_REACH = 1.5  # image diagonals from the middle: the limit of a region that has none
_ZOOM = 2.0  # a camera is trusted while its magnification stays within this factor of that at the middle
_BEND = 16.0  # pixels; light goes straight, so a polynomial whose rays bend more is far from where it was fitted
_FOLDED = 2.5  # times those limits, which not even the corners of the box may pass
_MARGIN = 0.02  # of each edge, for the corners that fall between two rays
_COVERAGE = 0.52  # the share of the box that two cameras must see; a rig doubts less than half
_CUT, _CUTS = 0.04, 100  # the share of an edge that is trimmed at a time, and how often at most
_RAYS = 600
_NODES = (21, 21, 21)
_DIFFERENCE = 1e-6  # relative step of the numerical derivatives


class _ScaledViews:
    """Cameras whose images all run from -0.5 to 0.5."""

    def __init__(self, cameras: Sequence[Camera], shapes: Sequence[Sequence[int]]) -> None:
        self.cameras = cameras
        self.sizes = torch.tensor([list(shape)[::-1] for shape in shapes], dtype=torch.float64, device="cpu")
        self.needed = len(cameras) - len(cameras) // 4

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Places (N, K, 2) of `points` (N, 3) in the images, and their derivatives (N, K, 2, 3)."""
        step = _DIFFERENCE * (points.norm(dim=1) + 1e-3)[:, None, None]
        moved = points[:, None] + step * torch.eye(4, dtype=points.dtype, device="cpu")[:, 1:]
        places = (torch.stack([camera(moved) for camera in self.cameras], 2) + 0.5) / self.sizes - 0.5
        slopes = (places[:, 1:] - places[:, :1]).movedim(1, -1) / step[..., None]
        return places[:, 0].nan_to_num(1e6, 1e6, -1e6), slopes.nan_to_num(0, 0, 0)

    def look(self, points: Tensor, middle: Tensor) -> tuple[Tensor, Tensor]:
        """Whether each of `points` (N, 3) is on each sensor, and how far the camera is strained there, (N, K).

        The strain is 0 at `middle` (3,), and 1 where the magnification has changed by `_ZOOM` or the line of sight
        has bent by `_BEND`. It is huge where the image is turned over, as it is behind a camera.
        """
        places, slopes = self(points)
        change = slopes @ torch.linalg.pinv(self(middle[None])[1])
        mean = (change[..., 0, 0] + change[..., 1, 1]) / 2
        spread = torch.hypot(change[..., 0, 0] - change[..., 1, 1], change[..., 0, 1] + change[..., 1, 0]) / 2
        zoom = torch.maximum(mean + spread, 1 / (mean - spread).clamp_min(1e-9)).log() / math.log(_ZOOM)
        sight = torch.nn.functional.normalize(torch.linalg.cross(*slopes.unbind(2)), dim=2, eps=1e-300)
        abreast = points[:, None] + sight * (sight * (middle - points)[:, None]).sum(2, keepdim=True)
        pixels = torch.stack([camera(abreast[:, k]) for k, camera in enumerate(self.cameras)], 1)
        bend = (pixels + 0.5 - (places + 0.5) * self.sizes).norm(dim=2) / _BEND
        return (places.abs() <= 0.5).all(2), torch.maximum(zoom, bend).nan_to_num(math.inf)

    def shared(self, points: Tensor, middle: Tensor) -> Tensor:
        """Which of `points` (N, 3) enough cameras can be trusted to see."""
        on_sensor, strain = self.look(points, middle)
        return (on_sensor & (strain < 1)).sum(1) >= self.needed


def _descend(views: _ScaledViews, points: Tensor) -> Tensor:
    """From each of `points` (N, 3), damped Gauss-Newton steps towards the centres of all images."""
    shares = points.new_tensor([1, 0.5, 0.2, 0.05, 0])[:, None]
    for _ in range(25):
        places, slopes = views(points)
        step = (torch.linalg.pinv(slopes.flatten(1, 2), rtol=1e-3) @ places.flatten(1)[..., None]).mT
        trials = points[:, None] - shares * step
        costs = views(trials.flatten(0, 1))[0].square().sum((1, 2)).view(len(points), -1)
        points = trials[torch.arange(len(points), device="cpu"), costs.argmin(1)]
        if (costs[:, -1] - costs.amin(1) < 1e-6 * costs[:, -1] + 1e-12).all():
            break
    return points


def _middle(views: _ScaledViews) -> Tensor:
    """A point near the centres of all images.

    A polynomial may reach those again far from where it was fitted, so the nearest start that works is taken.
    The origin need not work: it can be a camera's own centre.
    """
    known = [part.centre for c in views.cameras for part in c.modules() if isinstance(part, PolynomialCamera)]
    origin = torch.stack(known).mean(0) if known else views.sizes.new_zeros(3)
    around = _sphere(14)
    for starts in (origin[None], *(origin + 10.0**power * around for power in range(-1, 5))):
        points = _descend(views, starts)
        places = views(points)[0]
        seen = (places.abs() < 0.5).all(2).sum(1) >= views.needed
        if seen.any():
            return points[seen][places[seen].square().sum((1, 2)).argmin()]
    raise InputError(
        "the cameras see no region in common; check that the calibrations share their coordinates and belong to "
        "these images, or give min and max in [volume]"
    )


def _sphere(count: int) -> Tensor:
    """Unit vectors (count, 3), evenly spread on a Fibonacci spiral."""
    index = torch.arange(count, dtype=torch.float64, device="cpu")
    z, turn = 1 - (2 * index + 1) / count, index * torch.pi * (3 - 5**0.5)
    return torch.stack([(1 - z * z).sqrt() * turn.cos(), (1 - z * z).sqrt() * turn.sin(), z], 1)


def _exits(views: _ScaledViews, middle: Tensor, directions: Tensor, reach: float) -> Tensor:
    """Where rays (N, 3) from `middle` first leave the shared region. A ray's length of 1 is about an image."""
    limit = reach / directions.norm(dim=1)
    inside, outside = torch.zeros_like(limit), limit.clone()
    going, length = torch.ones_like(limit, dtype=torch.bool), 0.5
    while going.any():  # outwards in short steps, so as not to jump to where a polynomial comes back
        index = going.nonzero()[:, 0]
        trial = limit[index].clamp_max(length)
        seen = views.shared(middle + trial[:, None] * directions[index], middle)
        inside[index[seen]], outside[index[~seen]] = trial[seen], trial[~seen]
        going[index] = seen & (trial < limit[index])
        length *= 1.4
    for _ in range(5):
        trial = (inside + outside) / 2
        seen = views.shared(middle + trial[:, None] * directions, middle)
        inside, outside = torch.where(seen, trial, inside), torch.where(seen, outside, trial)
    return middle + outside[:, None] * directions


def _bounds(views: _ScaledViews, middle: Tensor) -> Volume:
    """The box around the shared region, from rays in all directions and then more towards its furthest corners."""
    slopes = views(middle[None])[1][0]
    reach = _REACH * float(slopes.norm(dim=2).reciprocal().norm(dim=1).median())
    _, rates, axes = torch.linalg.svd(slopes.flatten(0, 1) / len(slopes) ** 0.5, full_matrices=False)
    stretch = axes / rates.clamp_min(0.5 / reach)[:, None]  # makes the region about round
    rays = _sphere(_RAYS)
    ends = _exits(views, middle, rays @ stretch, reach)
    for width in (0.15, 0.04):  # radians
        furthest = rays[torch.cat([ends.argmin(0), ends.argmax(0)])]
        more = (furthest[:, None] + width * _sphere(_RAYS // 12)).flatten(0, 1)
        rays, ends = torch.cat([rays, more]), torch.cat([ends, _exits(views, middle, more @ stretch, reach)])
    margin = _MARGIN * (ends.amax(0) - ends.amin(0))
    return Volume(ends.amin(0) - margin, ends.amax(0) + margin)


def _trimmed(views: _ScaledViews, middle: Tensor, box: Volume) -> Volume:
    """`box` with its emptiest faces moved in, until most of it is seen and no camera folds within it."""
    faces = [(axis, end) for axis in range(3) for end in (0, -1)]
    for _ in range(_CUTS):
        on_sensor, strain = views.look(box.nodes(_NODES).view(-1, 3), middle)
        folded = (on_sensor & (strain > _FOLDED)).any(1)
        fault = (folded if folded.any() else on_sensor.sum(1) < 2).view(_NODES).double()
        if not folded.any() and fault.mean() < 1 - _COVERAGE:
            break
        axis, end = max(faces, key=lambda face: float(fault.select(*face).mean() + 1e-3 * _half(fault, *face)))
        corners = torch.stack([box.min, box.max])
        corners[end, axis] += (2 * end + 1) * _CUT * box.size[axis]
        box = Volume(corners[0], corners[1])
    return box


def _half(grid: Tensor, axis: int, end: int) -> Tensor:
    """The mean of the half of `grid` that is nearest a face, which decides between faces that are alike."""
    return grid.chunk(2, axis)[end].mean()


@torch.no_grad()
def common_view(cameras: Sequence[Camera], shapes: Sequence[Sequence[int]], unit: str = "") -> Volume:
    """A generous box around all that the cameras see in common; of every four, one may miss it.

    The region ends where a camera's magnification has halved or doubled, where its lines of sight bend, and at
    1.5 image diagonals from its middle. Its thin tips are cut off if they would leave the box mostly unseen.

    Args:
        cameras: On the CPU.
        shapes: Rows and columns of each camera's images.
        unit: That of the calibrations.
    """
    views = _ScaledViews(cameras, shapes)
    middle = _middle(views)
    box = _trimmed(views, middle, _bounds(views, middle))
    digits = 2 - int(box.size.min().log10().floor())  # so that rounding errors do not change a run's identity
    return Volume(box.min.round(decimals=digits), box.max.round(decimals=digits), unit)
