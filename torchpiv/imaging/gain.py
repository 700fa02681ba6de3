"""Following the light's gain and the sensor's offset from frame to frame."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchpiv.imaging.tiles import TILE, sampled, tiles


@dataclass(frozen=True)
class Brightness:
    """The gain of a static background in an image, which follows drifting or alternating light.

    Attributes:
        least_lit: The share of the tiles that must show the background's structure. Fewer may be slow particles.
        dead_band: A gain this close to 1 is taken as 1, so that steady light adds no error of estimation.
        limit: The gain stays within this factor of 1, so that a nearly unlit frame's noise is not magnified.
    """

    least_lit: float = 0.02
    dead_band: float = 0.05
    limit: float = 5.0

    def __call__(self, image: Tensor, static: Tensor) -> float:
        """The median ratio of `image` to `static` (rows, columns), over the tiles that are lit in both."""
        # Tile means leave out the sensor's fixed pattern, which does not follow the light. `0 *` shares the NaN.
        means = (tiles(t, TILE // 2).mean(2).flatten() for t in (image + 0 * static, static + 0 * image))
        current, reference = (t - t.nanmedian() for t in means)
        lit = reference.minimum(current) > 3 * (current - reference).abs().nanmedian()
        gain = float((current[lit] / reference[lit]).median()) if lit.sum() > self.least_lit * len(lit) else 1.0
        return 1.0 if abs(gain - 1) < self.dead_band else min(max(gain, 1 / self.limit), self.limit)


brightness = Brightness()


def levelled(frames: Sequence[Tensor]) -> list[Tensor]:
    """Copies of `frames` (rows, columns), brought to the gain and the offset of the middle one."""
    frames = [frame.float() for frame in frames]
    middle = frames[len(frames) // 2]
    gained = [frame / brightness(frame, middle) for frame in frames]
    return [frame.sub_((sampled(frame) - sampled(middle)).nanmedian().nan_to_num()) for frame in gained]
