"""Whether the marks reach over all that is to be measured. Beyond them a camera is only extrapolated."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import ConvexHull

from torchpiv.core import Volume
from torchpiv.errors import doubt
from torchpiv.plates.description import View

_BEYOND = 0.2  # of the volume's edge
_LITTLE = 0.15  # of an image


def image_share(views: Sequence[View]) -> float:
    """The share of a camera's image that lies among its marks."""
    return float(ConvexHull(np.vstack([view.pixels for view in views])).volume / np.prod(views[0].shape))


def check_coverage(cameras: Sequence[Sequence[View]], volume: Volume | None) -> None:
    """Warn if the marks leave out much of `volume` or, where there is none, of an image."""
    if volume is None:
        for k, views in enumerate(cameras, 1):
            if (share := image_share(views)) < _LITTLE:
                doubt(f"the plate covers only {share:.0%} of camera {k}'s image; measure there, or use a larger plate")
        return
    points = np.vstack([view.points for views in cameras for view in views])
    low, high, start, end = points.min(0), points.max(0), volume.min.cpu().numpy(), volume.max.cpu().numpy()
    spans = [
        f"in {'XYZ'[k]} its marks span {low[k]:.4g} to {high[k]:.4g}, and the volume {start[k]:.4g} to {end[k]:.4g}"
        for k in np.flatnonzero(np.maximum(low - start, end - high) > _BEYOND * (end - start))
    ]
    if spans:
        doubt(f"the plate does not cover the volume: {'; '.join(spans)}. Add pictures there, or trust the rest less")
