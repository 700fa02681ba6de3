"""Finding particle images in the residuals."""

import math
from dataclasses import dataclass

from torchpiv.core.parts import Part
from torchpiv.imaging.filters import blur_for, smoothed
from torchpiv.imaging.peaks import Peaks, clear_of_noise, domed, find_peaks
from torchpiv.imaging.rendering import sharpened
from torchpiv.reconstruction.adaptive.fit import FrameFit


@dataclass(eq=False)
class PeakDetector(Part):
    """Local maxima of the filtered residuals.

    The more particle images overlap, the more the filter sharpens, to split them. The less they do, the more it
    smooths, so that an irregular one has a single peak.

    Attributes:
        lowest: The lowest peak, as a share of the level. It is low because ghosts hold much of a missing particle's
            light at first.
        rise: Is added to that as the level falls below a half, when a peak far below the cut is only misfit.
        significance: The lowest peak in deviations of the noise.
        amplified: The share of the level that the noise times the sharpening may reach.
        keener: By how much the sharpening may exceed the energy's own, as a search may risk false peaks.
    """

    lowest: float = 0.08
    rise: float = 0.2
    significance: float = 3.0
    amplified: float = 0.02
    keener: float = 0.2

    def forward(self, fit: FrameFit) -> list[Peaks]:
        """Each camera's peaks, with the heights that they have in `fit.residuals`."""
        energy = fit.energy
        noise = fit.exposure.noise
        overlap = fit.exposure.overlap
        bearable = self.amplified * fit.level / (float(noise.max()) + 1e-9)
        sharpen = overlap * min(2 * fit.width**2, bearable, energy.sharpen + self.keener)
        blur = (1 - overlap) * blur_for(fit.width)
        if energy.clipped is None and sharpen > blur:  # drawing anew is quicker than filtering
            images = energy.rest(energy.spots(fit.drawn), sharpen)
        else:
            images = sharpened(domed(fit.residuals, energy.clipped), sharpen)
        images = smoothed(images, blur) if blur else images
        # What the filters do to a particle image's peak, and what sharpening does to white noise.
        response = (1 + 2 * sharpen * (1 - math.exp(-0.5 / fit.width**2))) ** 2 / (1 + (blur / fit.width) ** 2)
        noise_gain = (1 + 2 * sharpen) ** 2 + 2 * sharpen**2
        lowest = fit.level * (self.lowest + self.rise * max(0, 1 - 2 * fit.level))
        peaks = find_peaks(images, (self.significance * noise_gain * noise).clamp_min(lowest * response))
        # Negative residuals show the local noise, unless they come from ghosts between overlapping images.
        share = max(1 - overlap, fit.state.irregularity)
        peaks = clear_of_noise(images, peaks, self.significance * share) if share else peaks
        return [Peaks(view.pixels, view.heights / response) for view in peaks]
