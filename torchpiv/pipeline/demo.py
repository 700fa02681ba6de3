"""The demo: a scene of its own, run as any experiment is, and compared with its truth."""

from pathlib import Path
from typing import NamedTuple

from torchpiv.core import Callback
from torchpiv.errors import InputError
from torchpiv.io import load_experiment, read_flow, read_particles
from torchpiv.io.atomic import atomic
from torchpiv.pipeline.jobs import run
from torchpiv.pipeline.settings import Settings
from torchpiv.report.comparison import compare
from torchpiv.synthetic import ParticleScore, Scene, endpoint_error, make_scene, score_particles

_MARK = ".torchpiv-demo"


class Demo(NamedTuple):
    """What the demo measured, in voxels, and where its picture is."""

    seeded: int
    particles: ParticleScore
    error: float
    speed: float
    picture: Path


def demo_scene() -> Scene:
    """A scene that takes a few seconds."""
    return make_scene((384, 192, 160), ppp=0.08, noise=0.005)


def demo(scene: Scene, out: Path, settings: Settings, callback: Callback) -> Demo:
    """Write a recording to `out/recording`, its results to `out`, and the picture `out/demo.png`."""
    taken = [path for path in (out / "recording", out / "summary.json") if path.exists()]
    if taken and not (out / _MARK).exists():
        raise InputError(f"{taken[0]}: is not the demo's, and would be replaced; choose another --out")
    with atomic(out / _MARK) as mark:
        mark.touch()
    experiment = load_experiment(scene.save(out / "recording"))
    summary = run(experiment, out, settings, overwrite=True, callback=callback)
    field = read_flow(out / "flow_0000.nc")
    with atomic(out / "demo.png") as partial:
        compare(field, scene).savefig(partial, dpi=90)
    score = score_particles(read_particles(out / "particles_0000.csv"), scene.particles[0])
    speed = summary["pairs"]["0000"]["mean_speed"]
    return Demo(len(scene.particles[0]), score, endpoint_error(field, scene), speed, out / "demo.png")
