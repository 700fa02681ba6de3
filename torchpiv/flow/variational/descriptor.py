"""The sparse descriptor of the particles around a point."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor, nn

from torchpiv.core import Particles
from torchpiv.core.checks import checked
from torchpiv.errors import InputError, require_count, require_positive
from torchpiv.neighbors import radius_pairs

_SHELLS = ((1, 1.0), (2, 2.205), (3, 3.484), (3, 5.503), (3, 8.693))  # subdivision frequency, radius
_CHUNK = 1 << 14  # particles matched against all vertices at a time


def geodesic_sphere(frequency: int) -> Tensor:
    """The `10 frequency^2 + 2` unit vectors of an icosahedron whose edges are cut into `frequency` parts."""
    golden = (1 + math.sqrt(5)) / 2
    seeds = [(0.0, a, b * golden) for a in (-1.0, 1.0) for b in (-1.0, 1.0)]
    corners = torch.tensor([s[i:] + s[:i] for s in seeds for i in range(3)], dtype=torch.float64, device="cpu")
    adjacent = torch.cdist(corners, corners) < 2.1
    points = []
    for mix in itertools.combinations_with_replacement(range(12), frequency):
        if all(adjacent[a, b] for a, b in itertools.combinations(mix, 2)):
            points.append(sum(corners[i] for i in mix))
    return nn.functional.normalize(torch.stack([torch.as_tensor(p, device="cpu") for p in points]), dim=1)


class Descriptor(nn.Module):
    """Splats each particle within `radius` of a centre onto its `k` nearest `vertices` (V, 3).

    A particle's intensity is shared in proportion to `exp(-distance / 2)`. Vertex h is then weighted by
    `exp(-|h| / 10)`, normalised to sum to 1. Lengths are in voxels.
    """

    vertices: Tensor
    weights: Tensor

    def __init__(self, vertices: Tensor, k: int = 5, radius: float = 10.5) -> None:
        super().__init__()
        vertices = checked("vertices", vertices, ("V", 3)).double()
        require_count(k=k)
        require_positive(radius=radius)
        if k > len(vertices):
            raise InputError(f"k must be at most the number of vertices, {len(vertices)}, not {k}")
        self.k, self.radius = k, radius
        self.register_buffer("vertices", vertices)
        self.register_buffer("weights", torch.softmax(-vertices.norm(dim=1) / 10, 0))

    @classmethod
    def layered(cls) -> Descriptor:
        """The paper's 331 vertices: the centre and five geodesic shells, with k = 5."""
        shells = [radius * geodesic_sphere(frequency) for frequency, radius in _SHELLS]
        return cls(torch.cat([shells[0].new_zeros(1, 3), *shells]), k=5)

    @classmethod
    def regular(cls) -> Descriptor:
        """The paper's 257 vertices: every second voxel within 8 of the centre, with k = 8."""
        steps = torch.arange(-8.0, 9.0, 2.0, device="cpu")
        lattice = torch.cartesian_prod(steps, steps, steps)
        return cls(lattice[lattice.square().sum(1) <= 64], k=8)

    def forward(self, centres: Tensor, particles: Particles, voxel: float = 1.0) -> Tensor:
        """Descriptors (M, V) at `centres` (M, 3), with `voxel` world units to a voxel.

        They are differentiable in the centres, positions and intensities, apart from the jumps where a
        particle crosses the radius or its nearest vertices change.
        """
        positions, vertices = particles.positions.to(centres.dtype), self.vertices.to(centres.dtype)
        row, particle = radius_pairs(centres, positions, self.radius * voxel)
        offsets = (positions[particle] - centres[row]) / voxel
        with torch.no_grad():
            squares = vertices.square().sum(1)
            ranked = (torch.addmm(squares, chunk, vertices.T, alpha=-2) for chunk in offsets.split(_CHUNK))
            near = torch.cat([chunk.topk(self.k, largest=False).indices for chunk in ranked])
        distances = ((offsets[:, None] - vertices[near]).square().sum(2) + 1e-12).sqrt()
        shares = torch.softmax(-distances / 2, 1) * particles.intensities.to(centres.dtype)[particle, None]
        entries = (row[:, None] * len(vertices) + near).flatten()
        flat = centres.new_zeros(len(centres) * len(vertices))
        values = shares * self.weights.to(centres.dtype)[near]
        return flat.scatter_add(0, entries, values.flatten()).view(len(centres), len(vertices))
