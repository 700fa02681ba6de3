"""Methods from outside the package go through a run like its own."""

import json
from collections import Counter
from dataclasses import dataclass

import pytest
import torch
from helpers import assert_found, tensor

from torchpiv import FlowField, InputError, Particles, Settings, load_experiment, read_flow, read_particles, run
from torchpiv.flow import FlowEstimate, FlowMethod, PairSettings
from torchpiv.imaging import find_peaks
from torchpiv.io.images import sources
from torchpiv.neighbors import nearest
from torchpiv.pipeline import METHODS
from torchpiv.pipeline.campaign import tasks, track_tasks
from torchpiv.reconstruction import AdaptiveSettings, Loop, ReconstructionMethod, triangulate
from torchpiv.synthetic import make_scene

STEP = tensor([0.5, 1.0, -0.8])


class PeakLoop(Loop):
    def __init__(self, rig, exposure, tolerance, blobs, callback):
        super().__init__(rig, exposure, blobs, callback)
        self.tolerance = tolerance

    def finish(self):
        peaks = find_peaks(self.exposure.images, torch.full_like(self.exposure.noise, 0.2))
        found = triangulate(self.rig, [view.pixels for view in peaks], self.tolerance)
        self.particles = Particles(found.positions, peaks[0].heights[found.peaks[:, 0]])
        self.end_round(1)
        return self.result(self.particles)


@dataclass(frozen=True)
class Peaks(ReconstructionMethod):
    within: float = 0.5

    def start(self, rig, exposure, blobs, callback):
        return PeakLoop(rig, exposure, self.within, blobs, callback)


@dataclass(frozen=True)
class Drift(FlowMethod):
    nodes: int = 4

    def estimate(self, problem, callback):
        first, second = problem.first.positions, problem.second.positions
        step = (second[nearest(first, second, 1)[0][:, 0]] - first).median(0).values
        velocity = (step / problem.dt).float().expand(self.nodes, self.nodes, self.nodes, 3)
        return FlowEstimate(FlowField(velocity, problem.volume, problem.dt))


@pytest.fixture(scope="module")
def film():
    return make_scene((128, 96, 64), 0.004, frames=4, velocity=lambda p: 0 * p + STEP)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("particles", "flow"), [(Peaks(), Drift()), (Peaks(), PairSettings()), (AdaptiveSettings(), Drift())]
)
def test_they_run_with_each_other_and_with_the_packages_own(film, tmp_path, particles, flow):
    experiment, settings = load_experiment(film.save(tmp_path)), Settings(particles=particles, flow=flow)
    summary = run(experiment, tmp_path / "out", settings)
    assert [summary["settings"][group]["kind"] for group in ("particles", "flow")] == [
        type(m).__name__ for m in (particles, flow)
    ]
    assert_found(read_particles(tmp_path / "out/particles_0003.csv"), film.particles[3], 0.2)
    fields = [read_flow(tmp_path / f"out/flow_000{frame}.nc") for frame in range(3)]
    assert len({field.shape for field in fields}) == 1
    assert all((field.velocity - STEP).norm(dim=3).median() < 0.02 for field in fields)
    run(experiment, tmp_path / "out", settings, callback=pytest.fail)  # resumed, with nothing to do


def test_a_line_in_the_table_gives_them_a_name_and_keys(cli, film, tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "mine", (Peaks(), Drift()))
    path = film.save(tmp_path)
    path.write_text(path.read_text() + "\n[flow]\nnodes = 5\n")
    assert cli("run", path, "--out", tmp_path / "out", "--method", "mine", "--set", "particles.within=0.4")[0] == 0
    assert read_flow(tmp_path / "out/flow_0000.nc").shape == (5, 5, 5)
    assert json.loads((tmp_path / "out/summary.json").read_text())["settings"]["particles"]["within"] == 0.4


@pytest.mark.parametrize("given", [{"flow": Peaks()}, {"particles": Drift()}, {"flow": Drift}, {"flow": "pairs"}])
def test_what_is_no_method_is_refused(given):
    with pytest.raises(InputError, match="Method"):
        Settings(**given)


@pytest.mark.slow
@pytest.mark.parametrize("tracks", [False, True])
def test_each_image_is_read_once_and_each_table_written_once(film, tmp_path, monkeypatch, tracks):
    experiment, counts = load_experiment(film.save(tmp_path)), Counter()
    read, write = sources.Source.read, tasks.write_particles
    monkeypatch.setattr(sources.Source, "read", lambda s, frame: counts.update([s.frames[frame]]) or read(s, frame))
    writer = track_tasks if tracks else tasks
    monkeypatch.setattr(writer, "write_particles", lambda path, found: counts.update([path.name]) or write(path, found))
    run(experiment, tmp_path / "out", Settings().updated({"flow": {"tracks": tracks}}))
    assert list(counts.values()) == [1] * (4 * 4 + 4)
