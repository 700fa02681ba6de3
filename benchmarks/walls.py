"""What giving the walls gains near them: convection in a cube, and Stokes flow round a sphere.

python benchmarks/walls.py [sphere] [convection] [geometry]
"""

import sys
import time
from itertools import pairwise

import numpy as np
import torch
from common import SHARED, require_shared
from scipy.spatial import ConvexHull
from torch import Tensor

from torchpiv import Particles, Volume
from torchpiv.analysis import divergence, velocity_gradient
from torchpiv.core.events import ignore
from torchpiv.core.field import interpolate
from torchpiv.flow import PairSettings
from torchpiv.flow.solids import without_solids
from torchpiv.io import read_particles
from torchpiv.synthetic.scene import advect
from torchpiv.walls import Mesh, Plane, Walls

CUBE = Volume([0, 0, 0], [1, 1, 1])
BANDS = 0, 0.25, 0.5, 1, 2, np.inf  # distances from the wall, in those between pairs
RADIUS, STREAM = 0.2, 0.02


def sphere_mesh(corners: int) -> Mesh:
    z, turn = 1 - (2 * np.arange(corners) + 1) / corners, np.arange(corners) * np.pi * (3 - 5**0.5)
    points = 0.5 + RADIUS * np.stack([(1 - z * z) ** 0.5 * np.cos(turn), (1 - z * z) ** 0.5 * np.sin(turn), z], 1)
    return Mesh(torch.from_numpy(points[ConvexHull(points).simplices]))


def stokes(points: Tensor) -> Tensor:
    r, stream = points - 0.5, points.new_tensor([STREAM, 0, 0])
    s = RADIUS / r.norm(dim=1, keepdim=True)
    return stream * (1 - 0.75 * s - 0.25 * s**3) - 0.75 * (r @ stream)[:, None] * r * (s**3 - s**5) / RADIUS**2


def compare(title: str, first: Particles, second: Particles, walls: Walls, start: Tensor, end: Tensor) -> None:
    """Print the errors at tracers that go from `start` to `end`, of two fields from the same pairs."""
    matcher, middles, true = PairSettings().matcher(None, ignore), (start + end) / 2, end - start
    matcher.match(first.positions, second.positions)
    print(f"\n{title}: error in % of the mean displacement, at {list(pairwise(BANDS))} spacings, and overall")
    walls = walls.facing(first.positions)
    for given in (None, walls):
        began = time.process_time()
        flow = without_solids(matcher.fit(CUBE, 1.0, given), given)
        seconds, spacing, misses = (
            time.process_time() - began,
            flow.estimated["pair_spacing"],
            flow.field.at(middles) - true,
        )
        errors, distances = 100 * misses.norm(dim=1) / true.norm(dim=1).mean(), walls.distance(middles) / spacing
        bands = [errors[(distances >= a) & (distances < b)].mean() for a, b in pairwise(BANDS)]
        covered = (misses.abs() < 2 * interpolate(flow.field.std, CUBE, middles))[distances < 1].double().mean()
        print("with walls" if given else "without   ", *(f"{x:6.2f}" for x in (*bands, errors.mean())), end="")
        print(f"; {covered:.0%} within two deviations in the first spacing; the fit takes {seconds:.1f} s")
    depths = walls.distance(CUBE.nodes(flow.field.shape)) / spacing
    first_layer = (depths > flow.estimated["grid_spacing"] / spacing) & (depths < 1)  # no difference reaches a solid
    sources, gradient = divergence(flow.field)[first_layer], velocity_gradient(flow.field)[first_layer]
    print(f"divergence in the first spacing: {sources.norm() / gradient.norm():.1%} of the velocity gradient")
    print("layers, in spacings:", *(f"{thickness / spacing:.2f}" for thickness in flow.estimated["wall_layer"]))


def sphere() -> None:
    torch.manual_seed(0)
    walls = Walls([sphere_mesh(5000)])
    for count, noise in ((4000, 0.001), (4000, 0.02), (20000, 0.001), (20000, 0.02)):
        tracers, probes = (p[walls.distance(p) > 0] for p in (torch.rand(n, 3).double() for n in (count, 50000)))
        frames = (advect(stokes, tracers, t) + noise * STREAM / 2**0.5 * torch.randn_like(tracers) for t in (-0.5, 0.5))
        ends = (advect(stokes, probes, t) for t in (-0.5, 0.5))
        compare(f"Sphere, {count} tracers, noise {noise:.1%} of the stream", *map(Particles, frames), walls, *ends)


def convection() -> None:
    require_shared()
    folder = SHARED / "real" / "rbc_tracers"
    walls = Walls([Plane(end * normal, normal) for normal in torch.eye(3) for end in (0, 1)])
    ends = torch.from_numpy(np.loadtxt(folder / "withheld.csv", delimiter=",", skiprows=1)).split(3, 1)
    compare("Convection", *(read_particles(folder / f"{name}.csv") for name in ("first", "second")), walls, *ends)


def geometry() -> None:
    triangles, nodes = sphere_mesh(100_000).triangles, CUBE.nodes((144, 144, 144))
    walls = Walls([Mesh(triangles)])
    walls.distance(nodes[0, 0])
    steps = {
        f"preparing {len(triangles):,} triangles": lambda: Mesh(triangles),
        f"distances of {nodes[..., 0].numel():,} nodes": lambda: walls.distance(nodes),
        "patches 0.01 apart": lambda: walls.surfaces(CUBE, 0.01),
    }
    for name, step in steps.items():
        began = time.process_time()
        step()
        print(f"{name}: {time.process_time() - began:.1f} s of CPU time")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (sphere, convection, geometry)}
    for name in sys.argv[1:] or cases:
        cases[name]()
