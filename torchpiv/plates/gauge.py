"""Whether there is a mark where one is expected, and exactly where."""

import numpy as np

from torchpiv.plates.centres import Smoothed, likeness, usual_look
from torchpiv.plates.planes import scales

_RIM, _RIM_PIXELS = 0.3, 2.5  # the ground around a dot that is looked at: a share of its radius, or pixels
_LIKE = 0.7  # correlation with the other marks
_ASYMMETRY = 0.6
_SPOILT, _HARMLESS = 4.0, 0.15  # times the usual lopsidedness, and a lopsidedness: a mark beyond both is left out
_FAINTEST = 0.03  # of the usual contrast
_IN_VIEW = 0.4  # of a window
_DRIFT = 0.6  # of a window's radius: how far from its expected place a mark may be


def dot_windows(jacobians: np.ndarray, radii: np.ndarray | float) -> np.ndarray:
    """The windows (N, 2, 2) around dots whose `radii` (N,) are in units that `jacobians` (N, 2, 2) map to pixels."""
    return jacobians * (radii + np.maximum(_RIM * radii, _RIM_PIXELS / scales(jacobians)))[:, None, None]


class Gauge:
    """Measures marks in `image` (rows, columns), and compares them with the first that it was given."""

    def __init__(self, image: np.ndarray, windows: np.ndarray) -> None:
        self.smoothed = Smoothed(image, float(np.median(scales(windows))))
        self._usual: np.ndarray | None = None
        self._contrast = self._lopsidedness = 0.0

    def __call__(
        self, guesses: np.ndarray, windows: np.ndarray, signs: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pixels (N, 2) near `guesses` (N, 2), and which are marks. `signs` (N,) tell corners of two kinds apart."""
        found = self.smoothed.centres(guesses, windows)
        looks = found.looks if signs is None else found.looks * signs[:, None]
        share = np.isfinite(looks).mean(1)
        contrast = np.linalg.norm(np.nan_to_num(looks), axis=1) / np.sqrt(share + 1e-9)
        if self._usual is None:
            self._usual, self._contrast = usual_look(looks), float(np.median(contrast))
            self._lopsidedness = float(np.median(found.lopsidedness))
        near = np.linalg.norm(found.pixels - guesses, axis=1) < _DRIFT * scales(windows)
        # At a board's rim only one square meets the ground, which a steep slope of the light would explain.
        asymmetry = found.asymmetry if signs is None else found.lopsidedness
        clear = (share > _IN_VIEW) & (contrast > _FAINTEST * self._contrast) & (asymmetry < _ASYMMETRY)
        # Noise makes a faint mark lopsided, and texture a bright one; dirt or a shadow's edge does more than either.
        limit = _SPOILT * self._lopsidedness * np.maximum(self._contrast / (contrast + 1e-9), 1)
        clear &= found.lopsidedness < np.maximum(limit, _HARMLESS)
        return found.pixels, near & clear & (likeness(looks, self._usual) > _LIKE)
