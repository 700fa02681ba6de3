"""The noise of a sensor on which most pixels have one value.

A black level that cuts the noise off at 0 does that, and so does noise well below one count. Medians of such an image
are 0, and its noise pixels are many standard deviations high.
"""

from torch import Tensor

from torchpiv.imaging.tiles import SAMPLED_ROWS, STRIDE

_HOT_SHARE = 0.002  # of the pixels: so few isolated ones may all be hot, and say nothing of the noise


def clipped_amplitude(image: Tensor) -> float:
    """The root mean square height of the noise pixels of `image` (rows, columns), if most pixels have one value.

    Otherwise it is 0. A noise pixel differs from that value while its four neighbours have it, which no particle image
    does. Of Gaussian noise that is clipped at its mean, this is the standard deviation before the clipping. However
    deep the clipping, a multiple of it is about as rare as that many standard deviations of Gaussian noise.
    """
    step = 1 + len(image) // SAMPLED_ROWS
    rows = image[1:-1:step]
    sample = rows[:, ::STRIDE]
    level = sample.nanmedian()
    if 2 * (sample == level).count_nonzero() <= (~sample.isnan()).count_nonzero():
        return 0.0
    isolated = (rows[:, :-2] == level) & (rows[:, 2:] == level)
    isolated &= (image[:-2:step, 1:-1] == level) & (image[2::step, 1:-1] == level)
    heights = (rows[:, 1:-1] - level).abs()
    noisy = heights[isolated & (heights > 0)]
    if len(noisy) <= _HOT_SHARE * isolated.count_nonzero():
        return 0.0
    return float(noisy.clamp_max(4 * noisy.median()).square().mean().sqrt())  # the limit is for hot pixels
