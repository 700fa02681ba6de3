"""The paper's three result tables, on the package's turbulence or a DNS cutout. Stopped, it resumes.

Each flow has the lambda that `paper_lambdas.py` finds. Every cell is computed in a process of its own.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from common import WORK, remembered
from paper_lambdas import FLOWS, tuned

from torchpiv import FlowField, Volume, estimate_flow, read_particles, write_particles
from torchpiv.cameras import Rig
from torchpiv.core.events import ignore
from torchpiv.flow import DenseSettings, FlowMethod, volume_flow
from torchpiv.imaging import prepare
from torchpiv.pipeline import METHODS
from torchpiv.reconstruction import IPRSettings
from torchpiv.synthetic import Scene, Turbulence, endpoint_error, make_scene, score_particles

FULL, SMALL = (1024, 512, 352), (192, 128, 352)
DENSITIES = (0.075, 0.1, 0.125, 0.15, 0.175, 0.2)
PARTICLES_PER_PPP = 1.12  # the paper counts 58,700 particles at 0.1 ppp
MAGNIFICATION = 1.2  # pixels a voxel: those particles then make 0.1 ppp in the middle of the images, as in the paper
SOURCES = ("MART", "IPR", "HACKER")


def scene_of(ppp: float, size: tuple[int, ...], dns: Path | None) -> Scene:
    """The scene of one column."""
    velocity = Turbulence(smallest=40, seed=5)
    if dns:
        values = torch.from_numpy(np.load(dns)).double()
        half = 2.0 * (torch.tensor(values.shape[:3]) - 1)
        velocity = FlowField(values, Volume(-half, half)).at
    return make_scene(size, ppp * PARTICLES_PER_PPP, velocity=velocity, seed=5, magnification=MAGNIFICATION)


def reconstruct(scene: Scene, source: str, folder: Path) -> dict[str, float]:
    """Store both frames' particles, and MART's volumes; score the first frame."""
    rig = Rig(scene.cameras, scene.volume, [image.shape for image in scene.images[0]], voxel=1)
    for frame in (1, 0):
        settings = METHODS["mart"][0] if source == "MART" else IPRSettings()
        found = settings.start(rig, prepare(scene.images[frame]), None, ignore).finish()
        write_particles(folder / f"{source}{frame}.csv", found.particles)
        if found.voxels is not None:
            np.save(folder / f"{source}{frame}.npy", found.voxels.half())
        particles, found = found.particles, None
    return score_particles(particles, scene.particles[0])._asdict()


def flow(scene: Scene, source: str, settings: FlowMethod, folder: Path) -> dict[str, float]:
    """The average endpoint error of one flow method on one source's particles or volumes."""
    if source == "MART" and isinstance(settings, DenseSettings):
        volumes = [torch.from_numpy(np.load(folder / f"MART{frame}.npy")).float() for frame in (0, 1)]
        found = volume_flow(*volumes, scene.volume, 1, settings)
    else:
        frames = (
            scene.particles if source == "HACKER" else [read_particles(folder / f"{source}{f}.csv") for f in (0, 1)]
        )
        found = estimate_flow(*frames, 1, scene.volume, settings)
    return {"aee": endpoint_error(found.field, scene)}


def cell(
    ppp: float, size: tuple[int, ...], dns: Path | None, linearization: str, source: str, method: str | None
) -> dict[str, float]:
    """One reconstruction, or with a `method` one flow."""
    name = f"tables-{dns.stem if dns else 'own'}-{ppp}-{size[0]}"

    def compute() -> dict[str, float]:
        warnings.simplefilter("ignore")
        settings = method and tuned(method, linearization)[0]
        scene, start = scene_of(ppp, size, dns), time.perf_counter()
        figures = flow(scene, source, settings, WORK / name) if method else reconstruct(scene, source, WORK / name)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        return figures | {"seconds": round(time.perf_counter() - start), "gigabytes": round(peak, 2)}

    return remembered(f"{name}-{source}-{method and linearization}-{method}".replace(", ", "-"), compute)


def show(title: str, sizes: dict[float, tuple[int, ...]], rows: dict[str, list[str]]) -> None:
    """Print a Markdown table."""
    heads = [f"{ppp}{'' if size == FULL else ' (small)'}" for ppp, size in sizes.items()]
    print(f"\n| {title} | {' | '.join(heads)} |\n{'| --- ' * (len(heads) + 1)}|")
    for name, cells in rows.items():
        print(f"| {name} | {' | '.join(cells)} |")


def main() -> None:
    """Compute what is missing, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ppp", type=float, nargs="*", default=DENSITIES)
    parser.add_argument("--full", type=float, nargs="*", default=DENSITIES, help="the densities to run at full size")
    parser.add_argument("--dns", type=Path, help=".npy (nx, ny, nz, 3) in voxels a frame, nodes 4 voxels apart")
    parser.add_argument("--linearization", default="autograd", choices=("autograd", "six-point"))
    parser.add_argument("--jobs", type=int, default=1, help="cells at a time; with more than 1, each gets one thread")
    args = parser.parse_args()
    sizes = {ppp: FULL if ppp in args.full else SMALL for ppp in args.ppp}
    fewer = {ppp: size for ppp, size in sizes.items() if ppp in (0.1, 0.15)}
    flows = [(ppp, source, "SSD, layered") for ppp in sizes for source in SOURCES]
    flows += [(ppp, source, "dense") for ppp in fewer for source in SOURCES]
    flows += [(ppp, "IPR", method) for ppp in fewer for method in list(FLOWS)[1:4]]
    threads = (1 if args.jobs > 1 else torch.get_num_threads(),)
    results = {}
    with ProcessPoolExecutor(
        args.jobs, multiprocessing.get_context("spawn"), torch.set_num_threads, threads, max_tasks_per_child=1
    ) as pool:
        for keys in ([(ppp, source, None) for ppp in sizes for source in SOURCES[:2]], flows):
            futures = {
                key: pool.submit(cell, key[0], sizes[key[0]], args.dns, args.linearization, *key[1:]) for key in keys
            }
            results |= {key: future.result() for key, future in futures.items()}

    def row(columns: dict, source: str, method: str | None, figure: str = "aee", style: str = ".3f") -> list[str]:
        return [format(results[ppp, source, method][figure], style) for ppp in columns]

    rows = {}
    for source in SOURCES:
        rows[f"{source}: AEE"] = row(sizes, source, "SSD, layered")
        for figure, style in (("undetected", ".2%"), ("ghosts", ".2%"), ("position_error", ".3f")) * (
            source != "HACKER"
        ):
            rows[f"{source}: {figure.replace('_', ' ')}"] = row(sizes, source, None, figure, style)
    show("Initialisation", sizes, rows)
    show("Descriptor, from IPR", fewer, {method: row(fewer, "IPR", method) for method in list(FLOWS)[:4]})
    show("Dense flow", fewer, {source: row(fewer, source, "dense") for source in SOURCES})


if __name__ == "__main__":
    main()
