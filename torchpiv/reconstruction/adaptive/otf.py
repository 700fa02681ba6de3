"""Calibrating the optical transfer function (OTF; Schanz et al. 2013) on the particles themselves."""

import torch
from torch import Tensor

from torchpiv.imaging.otf import LensOTF
from torchpiv.reconstruction.adaptive.shapes import measured_shapes
from torchpiv.reconstruction.adaptive.views import Views
from torchpiv.reconstruction.cloud import GAIN, RIGHT, SLANT, WIDE, Cloud

_RIDGE = 100 / 3  # particles' worth that holds back the step in each term beyond the constant
_FADING = 5.0  # particles' worth that pulls those terms to zero, so that they fade where there are no particles
_UPRIGHT = 0.04  # a slant that is not worth the slower kernel


def _regress(basis: Tensor, values: Tensor, weights: Tensor, start: Tensor) -> Tensor:
    """A step from the coefficients `start` (K, C, B) that fits `values` (K, C, N) with `basis` (B, N).

    This is ridge regression under `weights` (K, N).
    """
    weighted = basis * weights[:, None]
    ridge = basis.new_full((len(basis),), _RIDGE)
    ridge[0] = 1
    wanted = weighted @ values.mT - (start * (ridge > 1) * _FADING).mT
    return torch.linalg.solve(weighted @ basis.T + ridge.diag(), wanted).mT


def calibration_weights(cloud: Cloud, views: Views) -> Tensor:
    """(K, N) from 0 to 1: bright particles tell most, but none may dominate, and decoys tell nothing."""
    bright = cloud.intensities.quantile(0.7).clamp_max(1) if len(cloud) else 1
    return views.seen * (cloud.intensities / bright).clamp_max(1).square() * ~cloud.decoy


@torch.no_grad()
def calibrate_otf(otf: LensOTF, cloud: Cloud, views: Views, fixed_widths: bool, damping: float) -> Cloud:
    """One Newton step, times `damping`, on the gains of the `otf` and, unless they are fixed, its widths and slants.

    Returns the cloud with the shapes that are then left to its particles.
    """
    basis = otf.basis(cloud.positions)
    wanted = (measured_shapes(cloud, views) if cloud.shapes is None else cloud.shapes).permute(2, 1, 0)[:, :RIGHT]
    wanted = torch.cat([wanted[:, :WIDE].clamp(-1, 1), wanted[:, WIDE:].clamp(-0.5, 0.5) * (not fixed_widths)], 1)
    start = torch.cat([otf.coefficients[:, [2, 0, 1]], otf.slanting[:, None]], 1)
    step = _regress(basis, wanted, calibration_weights(cloud, views), start) * damping
    step[:, GAIN] -= step[:, GAIN].mean(0)  # what all cameras share belongs to the intensities
    if cloud.shapes is None:
        step[:, SLANT] *= otf.slanting.any() | ((step[:, SLANT] @ basis).square().mean(1).max() > _UPRIGHT**2)
        # The steps ignore how a slant ties the widths together, and would overshoot.
        step[:, WIDE:] *= (1 - otf.slanting[:, :1, None].abs()).clamp_min(0.1) ** 1.5
    otf.coefficients.add_(step[:, [WIDE, WIDE + 1, GAIN]])
    otf.slanting.add_(step[:, SLANT])
    if cloud.shapes is None:
        return cloud
    taken = (step @ basis).permute(2, 1, 0)  # the particle images themselves stay as they are
    shapes = cloud.shapes.clone()
    shapes[:, :RIGHT] -= taken
    heights = (1 + cloud.shapes[:, GAIN]) * torch.exp(-taken[:, GAIN] - taken[:, WIDE:SLANT].mean(1))
    shapes[:, GAIN] = heights / heights.mean(1, keepdim=True) - 1
    return cloud.changed(intensities=cloud.intensities * heights.mean(1), shapes=shapes)
