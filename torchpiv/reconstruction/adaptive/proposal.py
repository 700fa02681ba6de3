"""Candidates and decoys from the peaks of the residuals."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpiv.core.parts import Part
from torchpiv.imaging.peaks import Peaks, seeded_area
from torchpiv.reconstruction.adaptive.fit import FrameFit
from torchpiv.reconstruction.cloud import Cloud
from torchpiv.reconstruction.search.epipolar import MISSED, UNSEEN
from torchpiv.reconstruction.search.proposal import camera_order, choose
from torchpiv.reconstruction.search.triangulation import Candidates, triangulate

_DECOY_RAYS = 4000  # enough to count ghosts by
_FEW_GHOSTS = 4  # that one decoy stands for, unless the images are large


@dataclass(eq=False)
class Triangulation(Part):
    """Matches peaks along epipolar curves, from another pair of leading cameras in each round.

    Attributes:
        uses: The candidates that one peak may serve. With more cameras than two, the other views sort them out.
        first_share: Of its dimmest peak that a candidate starts with, as others may share the peak.
        sparse: The peaks per pixel below which matches that lack one of four or more views are sought too.
        tolerated: The brightest of those are taken, until so many for each particle are chance by the decoys.
        stray: Where particle images lie off their projections, every other round allows so many deviations of that.
        cover: Such a round takes the brightest peaks, until their circles of tolerance cover this share of the image.
    """

    uses: int = 3
    first_share: float = 0.6
    sparse: float = 0.012
    tolerated: float = 0.1
    stray: float = 3.5
    cover: float = 0.06

    def forward(self, fit: FrameFit, peaks: list[Peaks], tolerance: float) -> Cloud:
        """Candidates and decoys whose `peaks` meet within `tolerance` pixels. Settles `state.spare` and `stride`."""
        rig = fit.rig
        state = fit.state
        areas = [seeded_area(view.pixels, area) for view, area in zip(peaks, fit.pixels.tolist(), strict=True)]
        density = max(len(view.heights) / area for view, area in zip(peaks, areas, strict=True))
        state.spare |= int(len(rig) > 3 and state.mature and density < self.sparse)
        tolerance *= max(1, fit.width / 1.2)  # a wide image's peak is less sure
        loose = 0.0 if fit.decoys.shapes is None else self.stray * state.spread.shift * fit.width
        if loose > tolerance and (state.age + state.age // len(rig)) % 2:
            tolerance = loose
            peaks = [view.brightest(int(self.cover * min(areas) / (math.pi * loose**2))) for view in peaks]

        def search(pixels: list[Tensor], turn: int) -> Candidates:
            gate = 4 / 3 * tolerance  # the errors of the ray and of the peak add
            order = camera_order(rig, turn)
            return triangulate(rig, pixels, tolerance, order, state.spare, gate, fit.region, fit.exposure.masked)

        pixels = [view.pixels for view in peaks]
        real = search(pixels, state.age)
        enough = max(1, len(pixels[0]) // _DECOY_RAYS, min(_FEW_GHOSTS, _FEW_GHOSTS * len(real.errors) // _DECOY_RAYS))
        state.stride = state.stride or enough
        # Decoys use a sample of the first camera's peaks. A small sample is quicker to search if that camera leads.
        shifts = fit.energy.decoy_shifts
        assert shifts is not None
        some = _sampled(pixels[0], state.stride).nonzero()[:, 0]
        moved = [view - shift for view, shift in zip([pixels[0][some], *pixels[1:]], shifts, strict=True)]
        false = search(moved, state.age * (1 if state.stride <= _FEW_GHOSTS else len(rig)))
        false.peaks[:, 0] = torch.cat([some, some.new_tensor([UNSEEN, MISSED])])[false.peaks[:, 0]]
        fair = (false.peaks[:, 0] >= 0) | _sampled(rig.cameras[0](false.positions) + shifts[0], state.stride)
        both = Candidates(*(torch.cat([a, b[fair]]) for a, b in zip(real, false, strict=True)))
        chosen, heights = choose(both, peaks, self.uses if len(rig) > 2 else 1)
        new = Cloud(both.positions[chosen], heights * self.first_share, chosen >= len(real.errors))
        lacking = (both.peaks[chosen] == MISSED).any(1)
        decoys = new.intensities[lacking & new.decoy].sort(descending=True).values
        allowed = int(self.tolerated * len(fit.particles) / state.stride)
        return new[~lacking | (new.intensities > decoys[allowed])] if allowed < len(decoys) else new


def _sampled(pixels: Tensor, stride: int) -> Tensor:
    """Which of `pixels` (P, 2) lie in a fixed one of every `stride` slanting stripes, each five pixels wide."""
    return ((pixels[:, 0] + 0.38 * pixels[:, 1]) / 5).floor() % stride == 0
