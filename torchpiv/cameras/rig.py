"""Cameras together with the volume that they film."""

from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor, nn

from torchpiv.cameras.base import Camera
from torchpiv.cameras.matrix import fit_matrix
from torchpiv.cameras.rays import Rays, trace
from torchpiv.core import Volume
from torchpiv.errors import InputError, require_positive

_PROBES = (21, 21, 21)
_MIN_PARALLAX = 0.01  # sine of the angle between two lines of sight


class Rig(nn.Module):
    """Two or more cameras, the size of their images, and the volume.

    Args:
        cameras: One for each view.
        volume: In the unit of the calibrations. Its device becomes the rig's.
        shapes: Rows and columns of each camera's images.
        voxel: The length that counts as one voxel. By default, that of a step which moves a particle's
            image by one pixel, as a root mean square over directions and cameras.
    """

    matrices: Tensor
    limits: Tensor
    probes: Tensor
    metric: Tensor  # (3, 3): the squared pixels, over all cameras, by which a step moves a typical image

    def __init__(
        self,
        cameras: Sequence[Camera],
        volume: Volume,
        shapes: Sequence[Sequence[int]],
        voxel: float | None = None,
    ) -> None:
        super().__init__()
        require_positive(voxel=voxel)
        if len(cameras) < 2:
            raise InputError(f"depth needs at least 2 cameras, not {len(cameras)}")
        if len(shapes) != len(cameras):
            raise InputError(f"there are {len(cameras)} cameras but {len(shapes)} images; give one for each")
        self.cameras = nn.ModuleList(cameras).to(volume.min.device)
        self._volume = volume
        self.shapes = [(int(rows), int(columns)) for rows, columns in shapes]
        for k, (camera, shape) in enumerate(zip(cameras, self.shapes, strict=True), 1):
            if camera.shape is not None and tuple(camera.shape) != shape:
                raise InputError(
                    f"camera {k} is calibrated for {camera.shape[0]} rows x {camera.shape[1]} columns, but "
                    f"its images have {shape[0]} x {shape[1]}; use the calibration of these images"
                )
        self.register_buffer("limits", volume.min.new_tensor(self.shapes).flip(1), persistent=False)
        with torch.no_grad():
            self._survey()
        jacobians = self.jacobians(self.probes)
        self.register_buffer("metric", (jacobians.mT @ jacobians).sum(0).mean(0), persistent=False)
        self.voxel = voxel or float(jacobians.square().sum(2).mean().rsqrt())

    def _survey(self) -> None:
        """Find which part of the volume is seen, and approximate each camera by a matrix."""
        points = self.volume.nodes(_PROBES).view(-1, 3)
        pixels = self(points)
        seen = self.visible(pixels)
        remedy = "check that the volume is in the unit and coordinates of the calibrations"
        for k, (mask, view) in enumerate(zip(seen, pixels, strict=True), 1):
            if mask.sum() < 30:
                raise InputError(f"camera {k} sees almost none of {self.volume}; {remedy}")
            if view[mask].std(0).max() < 3:
                raise InputError(f"{self.volume} covers only a few pixels of camera {k}; {remedy}")
        shared = seen.sum(0) >= 2
        if not shared.any():
            raise InputError(f"no two cameras see the same part of {self.volume}; {remedy}")
        self.coverage = float(shared.double().mean())
        self.register_buffer("probes", points[shared][:: max(1, int(shared.sum()) // 500)], persistent=False)
        matrices = [fit_matrix(points[mask], view[mask]) for mask, view in zip(seen, pixels, strict=True)]
        self.register_buffer("matrices", torch.stack(matrices), persistent=False)
        if max(self.parallax(a, b) for a, b in combinations(range(len(self)), 2)) < _MIN_PARALLAX:
            raise InputError("all cameras look along one line, so depth is lost; give each its own calibration")

    def __len__(self) -> int:
        return len(self.cameras)

    @property
    def volume(self) -> Volume:
        """The volume, on the rig's device."""
        if self._volume.min.device != self.limits.device:
            self._volume = self._volume.to(self.limits.device)
        return self._volume

    def forward(self, points: Tensor) -> Tensor:
        """Pixels (K, ..., 2) of `points` (..., 3) in all K cameras."""
        return torch.stack([camera(points).movedim(-1, 0) for camera in self.cameras]).movedim(1, -1)

    def visible(self, pixels: Tensor) -> Tensor:
        """Which of `pixels` (K, N, 2) fall on their sensor, (K, N)."""
        inside = (pixels.mT >= -0.5) & (pixels.mT <= self.limits[..., None] - 0.5)
        return inside[:, 0] & inside[:, 1]

    def jacobians(self, points: Tensor) -> Tensor:
        """Derivatives (K, N, 2, 3) of the pixels at `points` (N, 3), from autograd."""
        rows = []
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            for camera in self.cameras:
                for coordinate in camera(points).unbind(1):
                    rows.append(torch.autograd.grad(coordinate.sum(), points, retain_graph=True)[0])
        return torch.stack(rows).view(len(self), 2, len(points), 3).transpose(1, 2)

    def parallax(self, a: int, b: int) -> float:
        """The sine of the angle at which cameras `a` and `b` see the middle of the volume."""
        matrices = self.matrices[[a, b]]
        seen = matrices[..., :3] @ self.volume.centre + matrices[..., 3]
        normals = matrices[:, :2, :3] - (seen[:, :2] / seen[:, 2:])[..., None] * matrices[:, 2:, :3]
        sight = torch.linalg.cross(normals[:, 0], normals[:, 1])
        return float(torch.linalg.cross(*(sight / sight.norm(dim=1, keepdim=True))).norm())

    def rays(self, camera: int, pixels: Tensor, within: Volume | None = None) -> Rays:
        """The lines of sight through `pixels` (P, 2) of one camera, cut to `within` or the volume."""
        model = self.cameras[camera]
        assert isinstance(model, Camera)
        return trace(model, self.matrices[camera], pixels, within or self.volume)
