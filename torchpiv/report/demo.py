"""The demo: a scene of its own, run as any experiment is, and compared with its truth."""

from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from torchpiv.core import Callback, FlowField
from torchpiv.errors import InputError
from torchpiv.io import load_experiment, read_flow, read_particles
from torchpiv.io.atomic import atomic
from torchpiv.pipeline import Settings, run
from torchpiv.synthetic import ParticleScore, Scene, endpoint_error, make_scene, score_particles

_MARK = ".torchpiv-demo"


class Demo(NamedTuple):
    """What the demo measured, in voxels, and where its picture is."""

    count: int
    particles: ParticleScore
    error: float
    speed: float
    picture: Path


def demo(out: Path, settings: Settings, callback: Callback) -> Demo:
    """Write a recording to `out/recording`, its results to `out`, and the picture `out/demo.png`."""
    taken = [path for path in (out / "recording", out / "summary.json") if path.exists()]
    if taken and not (out / _MARK).exists():
        raise InputError(f"{taken[0]}: is not the demo's, and would be replaced; choose another --out")
    with atomic(out / _MARK) as mark:
        mark.touch()
    scene = make_scene((448, 224, 160), ppp=0.08, noise=0.005)
    experiment = load_experiment(scene.save(out / "recording"))
    summary = run(experiment, out, settings, overwrite=True, callback=callback)
    field = read_flow(out / "flow_0000.nc")
    with atomic(out / "demo.png") as partial:
        _compare(field, scene).savefig(partial, dpi=90)
    score = score_particles(read_particles(out / "particles_0000.csv"), scene.particles[0])
    speed = summary["pairs"]["0000"]["mean_speed"]
    return Demo(len(scene.particles[0]), score, endpoint_error(field, scene), speed, out / "demo.png")


def _compare(field: FlowField, scene: Scene) -> Figure:
    """The middle slice of each component: estimate beside truth."""
    middle = field.shape[2] // 2
    nodes = field.volume.nodes(field.shape)[:, :, middle]
    truth = scene.displacement(nodes.reshape(-1, 3), field.anchor).view(nodes.shape)
    figure = Figure(figsize=(9, 6.6), layout="constrained")
    for i, (name, row) in enumerate(zip("uvw", figure.subplots(3, 2, sharex=True, sharey=True), strict=True)):
        limits = {"vmin": float(truth[..., i].min()), "vmax": float(truth[..., i].max())}
        for axes, title, values in zip(
            row, ("estimate", "truth"), (field.velocity[:, :, middle], truth), strict=True
        ):
            mesh = axes.pcolormesh(
                nodes[..., 0], nodes[..., 1], values[..., i], shading="gouraud", cmap="RdYlBu_r", **limits
            )
            axes.set(title=f"{name}, {title}", aspect="equal")
        row[0].set_ylabel("y, voxels")
        figure.colorbar(mesh, ax=row, label="voxels a frame", shrink=0.9)
    for axes in row:
        axes.set_xlabel("x, voxels")
    return figure
