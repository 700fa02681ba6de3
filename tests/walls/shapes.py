"""Triangulated shapes whose distances and areas are known, and STL files of them."""

import struct

import numpy as np
import torch
from scipy.spatial import ConvexHull


def hull(points):
    """Its triangles face in and out at random, as Qhull leaves them."""
    points = np.asarray(points, float)
    return torch.from_numpy(points[ConvexHull(points).simplices])


def ball(radius=1.0, centre=(0, 0, 0), count=500):
    z, turn = 1 - (2 * np.arange(count) + 1) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    return hull(
        radius * np.stack([(1 - z * z) ** 0.5 * np.cos(turn), (1 - z * z) ** 0.5 * np.sin(turn), z], 1) + centre
    )


def box(low, high):
    return hull(np.stack(np.meshgrid(*zip(low, high, strict=True)), -1).reshape(-1, 3))


def box_distance(points, low, high):
    beyond = torch.maximum(points.new_tensor(low) - points, points - points.new_tensor(high))
    return beyond.clamp_min(0).norm(dim=-1) + beyond.amax(-1).clamp_max(0)


def binary_stl(triangles, title=b"solid, as some programs begin"):
    records = (struct.pack("<12fH", 0, 0, 0, *corners.flatten().tolist(), 0) for corners in triangles)
    return title.ljust(80) + struct.pack("<I", len(triangles)) + b"".join(records)


def text_stl(triangles):
    facets = (
        "facet normal 0 0 0\n outer loop\n" + "".join(f"  vertex {x!r} {y!r} {z!r}\n" for x, y, z in corners)
        for corners in triangles.tolist()
    )
    return "solid vertex 1 2 3\n" + "".join(f"{facet} endloop\nendfacet\n" for facet in facets) + "endsolid\n"
