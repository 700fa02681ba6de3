"""Everything in an image that might be a mark, at any size: dots of either sign, and the corners of squares."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

_SMALLEST = 16  # pixels across the last level of the pyramid
_ABOVE_NOISE = 3.5  # standard deviations of a second derivative
_VISIBLE = 1.5  # the same for a wide dot whose contrast equals the noise; sensors have patterns below that
_FAINTEST = 0.002  # of the image's range, for images without noise
_MOST = 4000  # at each scale
_RING = np.exp(2j * np.pi * np.arange(16) / 16)
_DOT_RING, _CORNER_RING = 2.3, 2.0  # radii, in widths of the filter
_CLEAR = 3.0  # a mark's contrast over what its surroundings have that a mark's should not
_WIDEST_CORNER = 6.0  # pixels of filter width; blurred more, a grid of dots is a checkerboard
_SAME_SPOT = 4.1  # one spot shows at radii up to this factor apart
_LIKE_RADIUS, _LIKE_STRENGTH = 2.1, 3.0  # factors between neighbouring marks


class PlateSpots(NamedTuple):
    """Rough `pixels` (N, 2), and for each its radius in pixels, its strength in counts, and how clear it stands."""

    pixels: np.ndarray
    radii: np.ndarray
    strengths: np.ndarray
    clarity: np.ndarray

    def chosen(self, which: np.ndarray) -> "PlateSpots":
        """Those at the indices, or under the mask, `which`."""
        return PlateSpots(*(values[which] for values in self))

    def alike(
        self, these: np.ndarray | int | slice, those: np.ndarray | int, factor: float = _LIKE_RADIUS
    ) -> np.ndarray:
        """Whether spots could be neighbouring marks of one plate."""
        radii, strengths = (np.abs(np.log(values[these] / values[those])) for values in (self.radii, self.strengths))
        return (radii < np.log(factor)) & (strengths < np.log(_LIKE_STRENGTH))

    @property
    def merit(self) -> np.ndarray:
        """(N,), largest for what is most surely a mark."""
        return self.strengths * np.minimum(self.clarity, 3 * _CLEAR) * np.sqrt(self.radii)


def sample(image: np.ndarray, pixels: np.ndarray, order: int = 1) -> np.ndarray:
    """`image` at `pixels` (..., 2). Order 3 is a B-spline, which smooths alike wherever it is read."""
    places = [pixels[..., 1], pixels[..., 0]]
    return ndimage.map_coordinates(image, places, order=order, mode="nearest", prefilter=False)


def _levels(image: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, float, int]]:
    """At each scale: a sharper image, the smoothed one, the filter's width in their pixels, and their pixels' size."""
    sharp, size = ndimage.gaussian_filter(image, 1.0, mode="nearest"), 1
    while min(sharp.shape) >= _SMALLEST:
        middle = ndimage.gaussian_filter(sharp, 1.0, mode="nearest")
        wide = ndimage.gaussian_filter(middle, 2**0.5, mode="nearest")
        yield sharp, middle, 2**0.5, size
        yield sharp, wide, 2.0, size
        sharp, size = np.ascontiguousarray(wide[::2, ::2]), 2 * size


def _peaks(values: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of the highest local maxima above `floor`."""
    rows, columns = np.nonzero(values[1:-1, 1:-1] > floor)
    rows, columns = rows + 1, columns + 1
    for down, right in ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1)):
        top = values[rows, columns] >= values[rows + down, columns + right]
        rows, columns = rows[top], columns[top]
    best = np.argsort(-values[rows, columns], kind="stable")[:_MOST]
    return rows[best], columns[best]


def _ring(image: np.ndarray, pixels: np.ndarray, radius: float) -> np.ndarray:
    return sample(image, pixels[:, None] + radius * np.stack([_RING.real, _RING.imag], 1))


def _dot_clarity(sharp: np.ndarray, pixels: np.ndarray, width: float) -> np.ndarray:
    """Signed: the middle's height over a ring, divided by the ring's unevenness."""
    ring = _ring(sharp, pixels, _DOT_RING * width)
    ring -= sample(sharp, pixels)[:, None]
    return -ring.mean(1) / (ring.std(1) + 1e-9)


def _corner_clarity(sharp: np.ndarray, pixels: np.ndarray, width: float) -> np.ndarray:
    """Around a corner opposite points are alike, and the middle is half way between light and dark."""
    ring = _ring(sharp, pixels, _CORNER_RING * width)
    one, other = np.split(ring, 2, axis=1)
    off = np.abs(sample(sharp, pixels) - ring.mean(1))
    return (one + other).std(1) / (np.sqrt(np.square(one - other).mean(1)) + off + 1e-9)


def _distinct(found: list[PlateSpots]) -> PlateSpots:
    """Each spot once, at the scale at which it is strongest."""
    spots = PlateSpots(*map(np.concatenate, zip(PlateSpots(np.empty((0, 2)), *np.empty((3, 0))), *found, strict=True)))
    spots = spots.chosen(np.argsort(-spots.strengths, kind="stable"))
    near = KDTree(spots.pixels).query_ball_point(spots.pixels, spots.radii)
    first = np.repeat(np.arange(len(near)), [len(own) for own in near])
    second = np.array([index for own in near for index in own], dtype=int)
    same = (first != second) & (np.abs(np.log(spots.radii[first] / spots.radii[second])) < np.log(_SAME_SPOT))
    return spots.chosen(np.setdiff1d(np.arange(len(near)), np.maximum(first, second)[same]))


def find_spots(image: np.ndarray) -> dict[str, PlateSpots]:
    """The "bright" and the "dark" dots and the "corners" of `image` (rows, columns), from its Hessian's determinant."""
    found: dict[str, list[PlateSpots]] = {"bright": [], "dark": [], "corners": []}
    noise, faintest = None, _FAINTEST * float(np.ptp(image)) + 1e-9
    for sharp, smooth, width, size in _levels(image):
        gx, gy = smooth[1:-1, 2:] - smooth[1:-1, :-2], smooth[2:] - smooth[:-2]
        xx = smooth[1:-1, 2:] + smooth[1:-1, :-2] - 2 * smooth[1:-1, 1:-1]
        yy = smooth[2:, 1:-1] + smooth[:-2, 1:-1] - 2 * smooth[1:-1, 1:-1]
        xy = (gy[:, 2:] - gy[:, :-2]) / 4
        determinant = xx * yy - xy * xy
        if noise is None:  # the lower quartile, since marks may fill half of the image
            noise = float(np.quantile(np.abs(xx[::3, ::3]), 0.25)) / 0.319 * width**3
        floor = max(noise * max(_ABOVE_NOISE / (width * size), _VISIBLE), faintest) / width**2
        for sign in (1, -1) if width * size < _WIDEST_CORNER else (1,):
            at = rows, columns = _peaks(sign * determinant, floor**2)
            slope = gx[at] / 2, gy[rows, columns + 1] / 2
            step = np.stack([xy[at] * slope[1] - yy[at] * slope[0], xy[at] * slope[0] - xx[at] * slope[1]], 1)
            pixels = np.stack([columns, rows], 1) + 1 + np.clip(step / determinant[at][:, None], -1, 1)
            clarity = (_dot_clarity if sign > 0 else _corner_clarity)(sharp, pixels, width)
            strengths = np.sqrt(sign * determinant[at]) * width**2
            spots = PlateSpots(pixels * size, np.full(len(rows), 2**0.5 * width * size), strengths, np.abs(clarity))
            if sign < 0:
                found["corners"].append(spots.chosen(clarity > _CLEAR))
            else:
                found["bright"].append(spots.chosen((clarity > _CLEAR) & (xx[at] < 0)))
                found["dark"].append(spots.chosen((clarity < -_CLEAR) & (xx[at] > 0)))
    return {kind: _distinct(own) for kind, own in found.items()}
