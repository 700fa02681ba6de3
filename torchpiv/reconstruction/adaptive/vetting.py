"""Which of the particles that the images support are to be believed."""

import torch
from torch import Tensor

from torchpiv.cameras import Rig
from torchpiv.reconstruction.adaptive.decoys import Verdict, credibility, traits, verdict
from torchpiv.reconstruction.adaptive.views import Views
from torchpiv.reconstruction.cloud import RIGHT, Cloud
from torchpiv.reconstruction.energy import ImageEnergy

HARMLESS = 0.01  # a share of chance matches that is not worth sorting out
_FEWEST, _DIMMEST = 50, 20  # particles that it takes to know the intensity which 1 in so many is below
_PATCH = 0.55  # of that intensity: far below the tracers' own range
_BENEATH = 2.0  # times its own intensity that the images hold where a patch lies
_LOOSE = 3.0  # times the usual disagreement of a particle's views
_EXACT = 0.1  # blob widths of disagreement that never matter
_EDGE = 3.0  # blob widths, within which an image's edge cuts a blob


def chance_of(decoy: Tensor, stride: int) -> float:
    """The share of ghosts among the candidates that are no `decoy` (N,), if each decoy stands for `stride`."""
    return min(1.0, stride * int(decoy.sum()) / max(int((~decoy).sum()), 1))


def vet(cloud: Cloud, views: Views, murk: Tensor, frame: Tensor, among: Tensor, stride: int, worst: float) -> Verdict:
    """Keep those `among` (N,) the `cloud` that are unlike the decoys; see `traits` and `verdict`."""
    decoy = cloud.decoy[among]
    if (chance := chance_of(decoy, stride)) <= HARMLESS or decoy.all():
        return Verdict(among, chance)
    judged = verdict(credibility(traits(cloud, views, murk, frame)[among], decoy, stride), decoy, stride, worst)
    return Verdict(among.masked_scatter(among, judged.keep), judged.chance)


def patches(cloud: Cloud, energy: ImageEnergy) -> Tensor:
    """Which particles (N,) are far dimmer than the rest, and only patch up the misfit of brighter blobs."""
    real = cloud.intensities[~cloud.decoy]
    if len(real) < _FEWEST:
        return torch.zeros_like(cloud.decoy)
    dim = cloud.intensities < _PATCH * real.kthvalue(len(real) // _DIMMEST).values
    if not len(some := cloud[dim]):
        return dim
    beneath = energy.sample(energy.spots(some).pixels).nan_to_num().mean(0) >= _BENEATH * some.intensities
    return dim.masked_scatter(dim, beneath)


def poorly_placed(cloud: Cloud, rig: Rig, width: float) -> Tensor:
    """Which particles (N,) with looks have views that disagree unusually, or one that an image's edge cuts."""
    if cloud.looks is None:
        return torch.zeros_like(cloud.decoy)
    misses, pixels = cloud.looks[:, RIGHT:].square().mean((1, 2)).sqrt(), rig(cloud.positions)
    cut = pixels.minimum(rig.limits[:, None] - 1 - pixels).amin(2).abs() < _EDGE * width
    return cut.any(0) | (misses > (_LOOSE * misses.nanmedian()).clamp_min(_EXACT * width))
