"""The evidence that a particle is no ghost."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpiv.core.parts import Part
from torchpiv.neighbors import nearest
from torchpiv.reconstruction.adaptive.decoys import Verdict, ghost_fraction, log_odds, verdict
from torchpiv.reconstruction.adaptive.fit import FrameFit
from torchpiv.reconstruction.adaptive.views import Views
from torchpiv.reconstruction.cloud import RIGHT, WIDE, Cloud


@dataclass(eq=False)
class GhostScore(Part):
    """One score for each candidate, from its light in the views that should see it, against the decoys'.

    Attributes:
        least_share: Of its intensity that a particle must show in every view, where views do not differ anyway.
        harmless: A ghost fraction that is not worth sorting out.
        worst_in_rounds: Candidates go into the next round down to the score at which this share are ghosts.
        worst_in_result: The same for the particles that are reported.
        patch: Of the intensity that a twentieth of the particles are below: far under the tracers' own range.
    """

    least_share: float = 0.25
    harmless: float = 0.003
    worst_in_rounds: float = 0.6
    worst_in_result: float = 0.2
    patch: float = 0.55

    def forward(self, fit: FrameFit, cloud: Cloud, views: Views) -> Tensor:
        """(N,) the log-odds that each of the `cloud`, decoys included, is a particle. Only their order matters.

        A score of minus infinity drops a candidate however few the ghosts are.
        """
        supported = self.supported(fit, cloud, views)
        scores = torch.zeros_like(cloud.intensities).masked_fill(~supported, -math.inf)
        if self._fraction(fit, cloud.decoy[supported]) <= self.harmless or cloud.decoy[supported].all():
            return scores
        odds = log_odds(_features(fit, cloud, views)[supported], cloud.decoy[supported], fit.state.stride)
        return scores.masked_scatter(supported, odds)

    def select(self, fit: FrameFit, cloud: Cloud, views: Views, worst: float) -> Verdict:
        """Those of the `cloud` to keep, down to the score at which a share `worst` are ghosts."""
        scores = self(fit, cloud, views)
        possible = scores > -math.inf
        fraction = self._fraction(fit, cloud.decoy[possible])
        if fraction <= self.harmless or cloud.decoy[possible].all():
            return Verdict(possible, fraction)
        return verdict(scores, cloud.decoy, fit.state.stride, worst)

    def supported(self, fit: FrameFit, cloud: Cloud, views: Views) -> Tensor:
        """Which of the `cloud` (N,) show in every camera that sees their place, or clearly in all but the spare."""
        shares = torch.where(views.seen, views.heights / cloud.intensities, math.inf)
        count = views.seen.sum(0)
        slack = 1.0 if cloud.shapes is None else math.exp(-1.5 * fit.state.spread.gain)
        keep = (shares.amin(0) > self.least_share * slack) & (count >= 2)
        if spare := fit.state.spare:  # a hidden view lowers the fitted intensity, so the others then ask for more
            hidden = (shares.sort(0).values[spare] > slack**1.5) & (count >= 3 + spare)
            keep |= hidden & (cloud.intensities > cloud.intensities.median() / 3)
        return keep

    def patches(self, fit: FrameFit, cloud: Cloud) -> Tensor:
        """Which of the `cloud` (N,) are far dimmer than the tracers, and lie where the images are twice as bright.

        They take up the misfit of brighter particles in all views at once, which decoys do not imitate.
        """
        dim = cloud.intensities < self.patch * cloud.intensities[~cloud.decoy].quantile(0.05)
        light = fit.energy.sample(fit.energy.spots(cloud[dim]).pixels).nan_to_num().mean(0)
        return dim.masked_scatter(dim, light >= 2 * cloud.intensities[dim])

    @staticmethod
    def _fraction(fit: FrameFit, decoy: Tensor) -> float:
        return ghost_fraction(int((~decoy).sum()), int(decoy.sum()), fit.state.stride)


def _features(fit: FrameFit, cloud: Cloud, views: Views) -> Tensor:
    """(N, F) brightness, signal-to-noise ratio, agreement of the views, shape, and the seeding density around."""
    seen = views.seen
    count = seen.sum(0).clamp_min(1)

    def mean(values: Tensor) -> Tensor:
        return torch.where(seen, values, 0).sum(0) / count

    variance = fit.whitening.variance(views.spots.pixels)
    shares = (views.heights / cloud.intensities).clamp_min(0.03).log()
    snr = shares + (cloud.intensities * (views.curvature.height / variance).sqrt()).log()
    weights = seen * (2 * shares.clamp_max(0)).exp()
    shifts = views.shifts if cloud.shapes is None else views.shifts + cloud.shapes[:, RIGHT:].permute(2, 0, 1)
    disparity = (shifts.square().sum(2).clamp_max(4) * weights).sum(0) / weights.sum(0).clamp_min(1e-6)
    ordered = torch.where(seen, shares, 3).sort(0).values
    columns = [cloud.intensities.log(), mean(snr), torch.where(seen, snr, 9).amin(0), ordered[0], ordered[1]]
    columns += [mean((shares - mean(shares)) ** 2).sqrt(), (disparity + 1e-3).log(), disparity.sqrt(), count.to(snr)]
    if cloud.shapes is not None:
        columns += [cloud.relative_width.log(), cloud.shapes[:, WIDE:RIGHT].var(2).mean(1).sqrt()]
    points = cloud.positions @ fit.to_pixels
    likely = ~cloud.decoy & (ordered[0] >= ordered[0][~cloud.decoy].quantile(0.3))
    spacing = _log_distance(points, likely, 8).to(snr)
    columns += [spacing, (spacing - spacing.median()).clamp_min(0) ** 2, _log_distance(points, cloud.decoy, 4).to(snr)]
    return torch.stack(columns, 1).nan_to_num()


def _log_distance(points: Tensor, among: Tensor, rank: int) -> Tensor:
    """The logarithm (N,) of each point's distance to its `rank`-th nearest other one `among` (N,) them."""
    distances = nearest(points, points[among], rank + 1)[1].clamp(1, 1e6)
    return torch.where(among, distances[:, -1], distances[:, -2]).log()


def poorly_placed(fit: FrameFit) -> Tensor:
    """Which particles (N,) have three times the usual disparity, or an image within three widths of a sensor's edge."""
    cloud = fit.particles
    if cloud.shapes is None:
        return torch.zeros_like(cloud.decoy)
    disparity = cloud.shapes[:, RIGHT:].square().mean((1, 2)).sqrt()
    pixels = fit.rig(cloud.positions)
    cut = pixels.minimum(fit.rig.limits[:, None] - 1 - pixels).amin(2).abs() < 3 * fit.width
    return cut.any(0) | (disparity > (3 * disparity.nanmedian()).clamp_min(0.1 * fit.width))
