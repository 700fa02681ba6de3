"""The distance between particles, as a local statistic."""

import math

from torch import Tensor

from torchpiv.neighbors.search import nearest

_SAMPLE = 4096  # points; the median of so many is good to about 0.5%
_MEDIAN_COUNT = 1.678347  # the mean of a Poisson count that reaches 2 half of the time
_SECOND_NEIGHBOUR = (3 * _MEDIAN_COUNT / (4 * math.pi)) ** (1 / 3)  # its median distance, in spacings


def typical_spacing(points: Tensor) -> float:
    """The side of the cube that holds one of `points` (N, 3) around the median point, in their unit.

    Among random points of spacing s, the count within a distance r is Poisson with the mean `4 pi (r / s)^3 / 3`,
    so the median distance to the second nearest neighbour is 0.737 s. In a plane it is 0.731 times the side of
    the square that holds one point. The second is the only neighbour for which the two agree, so one rule serves
    volumes and sheets of any outline and orientation.

    Points at the cloud's surface lack neighbours, which adds about 3% in a cube of 1,000 points and 1% in one
    of 30,000. Points that coincide with two others are left out. The result is 0 if no distance remains.
    """
    if len(points) < 2:
        return 0.0
    points = points.detach()
    sample = points[:: math.ceil(len(points) / _SAMPLE)]
    distances = nearest(sample, points, min(3, len(points)))[1][:, -1]  # the nearest of all is the point itself
    distances = distances[(distances > 0) & distances.isfinite()]
    return float(distances.median()) / _SECOND_NEIGHBOUR if len(distances) else 0.0
