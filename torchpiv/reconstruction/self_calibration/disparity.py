"""How far the cameras disagree about matched peaks, and the smooth corrections that remove it."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpiv.cameras import Camera, CorrectedCamera, PolynomialCamera, Rig
from torchpiv.cameras.polynomial import exponents_up_to
from torchpiv.core import Volume
from torchpiv.reconstruction.search.proposal import camera_order
from torchpiv.reconstruction.search.triangulation import triangulate

Frames = Sequence[Sequence[Tensor]]
"""For each frame, each camera's peaks (P, 2), the brightest first."""

TERMS = (1, 4, 10, 20)  # of a constant, a linear, a quadratic and a cubic correction
# How many matches' worth holds each term at zero, so that parts of the volume without particles stay as they are.
_RIDGE = [1e-6] + [0.01] * 3 + [0.05] * 6 + [0.2] * 10


class Disparities(NamedTuple):
    """Points `positions` (C, 3), and `offsets` (C, 2K) from their projections to their peaks."""

    positions: Tensor
    offsets: Tensor


def find_disparities(
    rig: Rig, frames: Frames, tolerance: float, brightest: int, rays: int, within: Volume | None = None
) -> Disparities:
    """Triangulate the `brightest` peaks of each view in all cameras, from at most `rays` rays a frame."""
    positions = []
    offsets = []
    for turn, frame in enumerate(frames):
        order = camera_order(rig, turn)
        pixels = [view[: min(brightest, rays) if k == order[0] else brightest] for k, view in enumerate(frame)]
        found = triangulate(rig, pixels, tolerance, order, within=within)
        whole = (found.peaks >= 0).all(1)
        seen = torch.stack([view[index] for view, index in zip(pixels, found.peaks[whole].T, strict=True)])
        positions.append(found.positions[whole])
        offsets.append((seen - rig(positions[-1])).transpose(0, 1).flatten(1))
    return Disparities(torch.cat(positions), torch.cat(offsets))


def visible_part(rig: Rig, positions: Tensor) -> Tensor:
    """Projectors (C, 2K, 2K) onto the pixel shifts that no movement of the points can cause."""
    jacobians = rig.jacobians(positions).transpose(0, 1).flatten(1, 2)
    identity = torch.eye(jacobians.shape[1], dtype=jacobians.dtype, device=jacobians.device)
    return identity - jacobians @ torch.linalg.solve(jacobians.mT @ jacobians, jacobians.mT)


class Corrections:
    """Cubic corrections of all cameras of a rig, which leave its world coordinates in place."""

    def __init__(self, rig: Rig) -> None:
        self.original = rig
        exponents = rig.probes.new_tensor(exponents_up_to(3))
        self._blank = PolynomialCamera(
            exponents, exponents.new_zeros(2, TERMS[-1]), rig.volume.centre, rig.volume.size / 2
        )
        self._probe_terms = self.terms(rig.probes)
        self._visible = visible_part(rig, rig.probes)

    def terms(self, positions: Tensor) -> Tensor:
        """The monomials (C, 20) that the coefficients multiply."""
        return self._blank.terms(positions).T

    def zero(self) -> Tensor:
        """The coefficients (2K, 20) of no correction."""
        return self._probe_terms.new_zeros(2 * len(self.original), TERMS[-1])

    def shifts(self, coefficients: Tensor) -> Tensor:
        """The pixel shifts (probes, 2K) over the volume."""
        return self._probe_terms @ coefficients.T

    def anchored(self, coefficients: Tensor) -> Tensor:
        """`coefficients` without the part that all cameras agree on, which would only move the particles."""
        visible = (self._visible @ self.shifts(coefficients)[..., None])[..., 0]
        return (torch.linalg.pinv(self._probe_terms, rtol=1e-4) @ visible).T

    def rig(self, coefficients: Tensor) -> Rig:
        """The corrected rig."""
        cameras = []
        for base, rows in zip(self.original.cameras, coefficients.split(2), strict=True):
            assert isinstance(base, Camera)
            correction = copy.deepcopy(self._blank)
            correction.coefficients.data = rows.clone()
            cameras.append(CorrectedCamera(base, correction))
        return Rig(cameras, self.original.volume, self.original.shapes, self.original.voxel)

    def solve(self, positions: Tensor, offsets: Tensor, weights: Tensor, terms: int, applied: Tensor) -> Tensor:
        """A step in the first `terms` of the `applied` coefficients that explains `offsets` (C, 2K) under `weights`."""
        return self._regress(self.terms(positions).T[:terms], offsets.T, weights, applied)

    def _regress(self, basis: Tensor, offsets: Tensor, weights: Tensor, applied: Tensor) -> Tensor:
        ridge = basis.new_tensor(_RIDGE[: len(basis)])
        weighted = basis * weights
        step = self.zero()
        wanted = weighted @ offsets.T - (ridge * applied[:, : len(basis)]).T
        step[:, : len(basis)] = torch.linalg.solve(weighted @ basis.T + ridge.diag(), wanted).T
        return step

    def seek(self, found: Disparities, start: Tensor, terms: int, widths: Sequence[float], applied: Tensor) -> Tensor:
        """From `start`, the step from `applied` that most offsets agree on, by mean shift with a narrowing kernel."""
        basis = self.terms(found.positions).T[:terms]
        offsets = found.offsets.T.contiguous()
        step = start
        for width in widths:
            for _ in range(8):
                misses = offsets.addmm(step[:, :terms], basis, alpha=-1).square_().sum(0)
                step = self._regress(basis, offsets, misses.mul_(-0.5 / width**2).clamp_min_(-60).exp_(), applied)
        return step
