"""Each hot kernel's distance from one core's limits, at the paper's size.

The limits are measured here: the rate of a large matrix product, and of a copy. A kernel's least time is the
longer of its operations at the one and its compulsory bytes at the other. Operations are counted from the
formulas, so indexing, comparisons and branches all count as distance.
"""

import time
from collections.abc import Callable

import torch

from torchpiv import Particles, Volume
from torchpiv.cameras import Rig
from torchpiv.flow import SSD, Descriptor, DescriptorCost, Prior
from torchpiv.flow.field import spline
from torchpiv.flow.field.kriging import krige
from torchpiv.flow.variational.costs import LinearCost
from torchpiv.flow.variational.settings import VariationalSettings
from torchpiv.flow.variational.solvers import WarpSolver
from torchpiv.imaging import find_peaks, misfit, prepare
from torchpiv.neighbors import nearest, radius_pairs
from torchpiv.neighbors.cells import spatial_order
from torchpiv.reconstruction import triangulate
from torchpiv.synthetic import make_scene


def fastest(work: Callable[[], object], repeats: int = 7) -> float:
    """Seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


torch.set_num_threads(1)
square, (source, target) = torch.rand(2000, 2000), torch.rand(2, 1 << 24)
FLOPS, BYTES = 2 * 2000**3 / fastest(lambda: square @ square), 2 * source.nbytes / fastest(lambda: target.copy_(source))
print(f"one core: {FLOPS / 1e9:.0f} GFLOP/s in float32, half that in float64; {BYTES / 1e9:.1f} GB/s\n")
print("| Kernel | Work | ms | Limit | Times the limit |\n| --- | --- | --- | --- | --- |")


def row(name: str, size: str, work: Callable[[], object], operations: float, traffic: float) -> None:
    """`operations` in float32, of which one in float64 counts as two; `traffic` in bytes."""
    seconds, (least, kind) = fastest(work), max((operations / FLOPS, "arithmetic"), (traffic / BYTES, "memory"))
    print(f"| {name} | {size} | {1e3 * seconds:.1f} | {kind} | {seconds / least:.1f} |", flush=True)


scene = make_scene((1024, 512, 352), 0.112, frames=2)
exposure = prepare(scene.images[0])
rig, images = Rig(scene.cameras, scene.volume, [image.shape for image in exposure.images]), exposure.images
points = scene.particles[0].positions[spatial_order(scene.particles[0].positions)]
count, blobs = len(points), 4 * len(points)

pixels, heights = rig(points).float().mT.contiguous().mT.requires_grad_(), torch.rand(4, count)
widths = torch.full((4, 2, count), 0.7).mT
# A blob has 36 pixels, each with 2 operations to draw and 4 to differentiate; sharpening takes 10 a pixel.
render = 6 * 36 * blobs + 10 * images.numel(), images.nbytes + 32 * blobs
row("Render and gradient", f"{blobs:,} blobs", lambda: misfit(pixels, heights, widths, images, 3, 1.0), *render)

peaks = [view.pixels for view in find_peaks(images, torch.full((4,), 0.1))]
ends = rig.rays(0, peaks[0])
length = float((rig.cameras[1](ends.start + ends.span) - rig.cameras[1](ends.start)).norm(dim=1).sum())
met = length * 3.2 * len(peaks[1]) / images[1].numel()  # peaks within the gate of 1.6 pixels
found = len(triangulate(rig, peaks, 1.2, gate=1.6).errors)
search = 2 * (4 * length + 60 * met + 250 * found), 1.5 * images.nbytes + 320 * len(peaks[0]) + 52 * found
row("Triangulation", f"{len(peaks[0]):,} rays", lambda: triangulate(rig, peaks, 1.2, gate=1.6), *search)

row("16 nearest", f"{count:,} points", lambda: nearest(points, points, 16), 2 * 8 * 16 * count, (48 + 256) * count)

prior, near = Prior(9.0, (0.01,) * 7, (1e-3,) * 3), nearest(points, points, 16)[0]
# A Cholesky factor of 48 rows carried through 4 more, and 153 covariances of 7 layers.
solve = 2 * count * (48**3 / 3 + 4 * 48**2 + 153 * 90), 300 * count
row("Kriging", f"{count:,} systems", lambda: krige(prior, points + 1, near, points, points), *solve)

grid, nodes = torch.rand(140, 72, 52, 4).double(), Volume([1] * 3, [137, 69, 49]).nodes((200, 100, 70)).view(-1, 3)
curl = 2 * len(nodes) * 16 * 4 * (16 + 6), grid.nbytes + 2 * nodes.nbytes
row("Spline curl", f"{len(nodes):,} nodes", lambda: spline.evaluate(grid, nodes), *curl)

centres, cost = scene.volume.nodes((257, 129, 89)).view(-1, 3).float(), DescriptorCost(Descriptor.layered(), SSD())
frames = [Particles(frame.positions.float()) for frame in scene.particles]
pairs = 2 * len(radius_pairs(centres, frames[0].positions, 10.5)[0])
# A pair has 5 vertices, each with a distance, an exponential, a share and its three slopes.
row(
    "Descriptor cost",
    f"{pairs:,} splats",
    lambda: cost.linearize(centres, *frames, 1.0),
    250 * pairs,
    28 * len(centres),
)

v = torch.zeros(3, 257, 129, 89)
solver, linear = WarpSolver(v, VariationalSettings()), LinearCost(torch.rand_like(v), v.clone(), 0.1)
step = 70 * v[0].numel(), 4 * (2 * 3 + 2 * 10 + 6) * v[0].numel()  # v and 10 duals both ways, and the cost
row("Primal-dual step", f"{v[0].numel():,} nodes", lambda: solver.minimize(linear, 1), *step)
