"""Fitting what lies around the particle images' cores: the background, and the OTF's halos."""

import torch
from torch import Tensor

from torchpiv.imaging.tiles import spread, tile_means, tiles
from torchpiv.reconstruction.adaptive.fit import FrameFit

_FAINTEST_HALO = 0.001  # that is worth drawing
_BRIGHTEST_HALO = 0.06  # it then holds a third of the light
_OUTLYING = 0.1  # of a typical particle: a larger residual is another particle, not a halo
_TILE = 16  # of every second pixel


@torch.no_grad()
def refit_background(fit: FrameFit, fit_halos: bool) -> None:
    """Take the residuals' local median into the background, unless that is given, and fit the halos' heights."""
    energy = fit.energy
    spots = energy.spots(fit.drawn)
    halos = getattr(energy.blobs, "skirts", fit.exposure.noise[:0])
    light = energy.skirt_light(spots) if fit_halos or halos.any() else None
    cores = energy.images if light is None else energy.images - halos[:, None, None] * light
    rest = energy.rest(spots, images=cores)
    if fit_halos and light is not None:
        fitted = (halos + torch.stack([_halo(*both) for both in zip(rest, light, strict=True)])).clamp_max(
            _BRIGHTEST_HALO
        )
        step = fitted * (fitted > _FAINTEST_HALO) - halos
        halos.add_(step)
        cores, rest = (image - step[:, None, None] * light for image in (cores, rest))
    if fit.exposure.settings.background is None:
        counted = (rest[:, ::2, ::2] + 0 * cores[:, ::2, ::2]).masked_fill_(rest[:, ::2, ::2] == 0, torch.nan)
        medians = [tiles(image, _TILE).nanmedian(2).values for image in counted]
        offsets = torch.stack([own.where(~own.isnan(), own.nanmedian().nan_to_num()) for own in medians])
        fit.state.background = fit.state.background + offsets
        offsets = fit.background_images(offsets)
        energy.images = energy.images - offsets
        cores = cores - offsets
    energy.held_skirts = cores if halos.any() else None


def _halo(rest: Tensor, light: Tensor) -> Tensor:
    """How much more of the halos' `light` the residuals `rest` hold, beyond what is smooth enough for background."""
    rest = rest[::2, ::2]  # halos are wide
    light = light[::2, ::2]
    detail = (light - spread(tile_means(light, _TILE), light.shape)) * (rest != 0)
    return (detail * rest.clamp(-_OUTLYING, _OUTLYING)).sum() / detail.square().sum().clamp_min(1e-30)
