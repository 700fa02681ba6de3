"""Hot pixels: single pixels that exceed their neighbours by more than the peak of a particle image can."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpiv.imaging.appearance import particle_image_width, typical_peak
from torchpiv.imaging.smooth_background import smooth_background
from torchpiv.imaging.tiles import SAMPLED_ROWS


@dataclass(frozen=True)
class HotPixels:
    """Finds isolated bright pixels, and fills in those that cannot be particles.

    Attributes:
        height: By so many typical steps between neighbouring pixels, an isolated one exceeds those beside it.
        flank: Its neighbours stay below this share of it on both axes. At a width of 0.5 pixels, a particle's do not.
        resolved: In pixels. If the particle images are wider, every isolated pixel is hot.
        glaring: In typical peaks. An isolated pixel this high is hot however narrow the particle images are.
    """

    height: float = 7.0
    flank: float = 0.1
    resolved: float = 0.63
    glaring: float = 8.0

    def isolated(self, image: Tensor, amplitude: float = 0.0) -> tuple[Tensor, Tensor]:
        """Flat indices (S,) of the isolated pixels of `image` (rows, columns), and the means (S,) of their neighbours.

        `amplitude` is the sensor's `clipped_amplitude`.
        """
        step = max(_typical_step(image), amplitude)
        flat = image.flatten()
        columns = image.shape[1]
        centre, left, right = (flat[columns + 1 + shift : len(flat) - columns - 1 + shift] for shift in (0, -1, 1))
        at = (centre - left.maximum(right) > self.height * step).nonzero()[:, 0] + columns + 1
        shifts = at.new_tensor([0, -1, 1, -columns, columns, -columns - 1, -columns + 1, columns - 1, columns + 1])
        around = flat.index_select(0, (at + shifts[:, None]).flatten()).view(len(shifts), -1)
        top, left, right, above, below, *corners = around
        base = torch.stack(corners).amin(0)
        across = (left + right) / 2
        down = (above + below) / 2
        alone = (across.maximum(down) - base < self.flank * (top - base) + step).nonzero()[:, 0]
        return at[alone], (across[alone] + down[alone]) / 2

    def removed(
        self, image: Tensor, amplitude: float = 0.0, known: tuple[float, float] | None = None
    ) -> tuple[Tensor, Tensor]:
        """`image` (rows, columns) with its hot pixels filled in, and their flat indices (S,).

        The particle images' height in counts and their least width in pixels are estimated unless they are `known`.
        """
        at, fill = self.isolated(image, amplitude)
        if not len(at):
            return image, at
        corrected = filled(image, at, fill)
        if known is None:
            background, noise = smooth_background(corrected)
            foreground = (corrected - background).nan_to_num()
            scale = typical_peak(foreground, max(noise, amplitude))
            if scale is None:  # the isolated pixels are all that there is
                return image, at[:0]
            known = scale, min(particle_image_width(foreground, noise, scale, axis) for axis in (0, 1))
        if known[1] > self.resolved:
            return corrected, at
        hot = image.flatten()[at] - fill > self.glaring * known[0]
        return filled(image, at[hot], fill[hot]), at[hot]


hot_pixels = HotPixels()


def filled(image: Tensor, at: Tensor, values: Tensor | float) -> Tensor:
    """A copy of `image` with `values`, (S,) or one for all, at the flat indices `at` (S,)."""
    return image.flatten().scatter(0, at, values).view_as(image)


def _typical_step(image: Tensor) -> float:
    """The median difference between neighbours in a row: about the noise, or more among many particles.

    If that is 0, rows and columns that never change are left out, as they may be masked with a constant.
    """
    rows = image[:: 1 + len(image) // SAMPLED_ROWS]
    steps = (rows[:, 1:] - rows[:, :-1]).abs()
    median = steps.nanmedian().nan_to_num()
    return float(median or steps[(steps > 0).any(1)][:, (steps > 0).any(0)].nanmedian().nan_to_num())
