"""Other people's data, each from its experiment.toml as it stands. With `pytest -s` they print their figures.

The two largest recordings are in benchmarks/full_size.py.
"""

import json
import shutil

import numpy as np
import pytest
import torch
from helpers import tensor
from scipy.spatial import KDTree

from torchpiv import Particles, load_experiment, read_flow, read_particles, read_tracks, run, run_flow
from torchpiv.core.events import ignore
from torchpiv.core.field import interpolate
from torchpiv.imaging import prepare
from torchpiv.pipeline import Settings
from torchpiv.pipeline.recording import Recording
from torchpiv.synthetic import score_particles

pytestmark = pytest.mark.slow


def particles(folder, frame):
    return read_particles(folder / f"particles_{frame:04d}.csv")


def test_openlpt_single(real, tmp_path):
    run(load_experiment(real / "openlpt_single"), tmp_path, flow=False)
    true = Particles(tensor(np.loadtxt(real / "openlpt_single/true_positions.csv", delimiter=",")))
    score = score_particles(particles(tmp_path, 0), true, radius=0.08)
    print(score)
    assert score.undetected <= 0.001 and score.ghosts <= 0.001, score


def test_myptv_recording(real, tmp_path):
    experiment = load_experiment(real / "myptv_recording")
    run(experiment, tmp_path)
    table = np.loadtxt(real / "myptv_recording/trajectories")
    table = table[(table[:, 0] >= 0) & experiment.volume.contains(tensor(table[:, 1:4])).numpy()]
    frames = [table[table[:, -1] == frame] for frame in range(7)]
    misses = [KDTree(particles(tmp_path, f).positions).query(rows[:, 1:4])[0] for f, rows in enumerate(frames)]
    found = (np.concatenate(misses) < 0.5).mean()
    ours, theirs, links, tracks = [], [], [], read_tracks(tmp_path)
    for frame in range(6):
        _, a, b = np.intersect1d(frames[frame][:, 0], frames[frame + 1][:, 0], return_indices=True)
        start, end = frames[frame][a, 1:4], frames[frame + 1][b, 1:4]
        ours.append(read_flow(tmp_path / f"flow_{frame:04d}.nc").at(tensor((start + end) / 2)))
        theirs.append(end - start)
        (d, i), (e, j) = (KDTree(tracks.at(frame + k).positions).query(at) for k, at in enumerate((start, end)))
        links += list((tracks.at(frame).numbers[i] == tracks.at(frame + 1).numbers[j]).numpy() & (d < 0.5) & (e < 0.5))
    correlations = np.corrcoef(np.concatenate(ours).T, np.concatenate(theirs).T).diagonal(3)
    print(f"found {found:.1%}; links {np.mean(links):.1%} of {len(links)}; correlations {correlations.round(2)}")
    assert found >= 0.98 and np.mean(links) >= 0.95 and correlations.min() > 0.7


def test_convection_tracers(real, tmp_path):
    run_flow(real / "rbc_tracers/first.csv", real / "rbc_tracers/second.csv", 0.225, tmp_path)
    field = read_flow(tmp_path / "flow_0000.nc")
    start, end = tensor(np.loadtxt(real / "rbc_tracers/withheld.csv", delimiter=",", skiprows=1)).split(3, 1)
    errors = field.at((start + end) / 2) - (end - start) / 0.225
    error = errors.norm(dim=1).mean() * 0.225 / (end - start).norm(dim=1).mean()
    covered = (errors.abs() < 2 * interpolate(field.std, field.volume, (start + end) / 2)).double().mean()
    print(f"error {error:.2%}; within two deviations {covered:.1%}")
    assert error < 0.14 and 0.9 <= covered <= 0.98


@pytest.mark.filterwarnings("ignore::torchpiv.errors.QualityWarning")
def test_openptv_cavity_has_particles_only_where_the_views_belong_together(real):
    experiment, settings = load_experiment(real / "openptv_cavity"), Settings()
    recording = Recording(experiment, settings, "cpu", ignore)
    count = len(recording.start(0).finish().particles)
    mixed = prepare([experiment.image(k, k) for k in range(4)], static=recording.static)
    chance = len(settings.particles.start(recording.rig, mixed, None, ignore).finish().particles)
    print(f"{count} particles; {chance} from mixed frames")
    assert count >= 800 and chance == 0
    assert torch.all(recording.calibration.shifts > 1)


def test_another_laboratorys_folder_needs_only_init_and_run(cli, real, tmp_path):
    folder = shutil.copytree(real / "pyptv_splitter", tmp_path / "in", copy_function=shutil.copyfile)
    folder.chmod(0o755)
    assert cli("init", folder)[0] == cli("run", folder, "--out", tmp_path / "out", "--frames", ":4", "--quiet")[0] == 0
    counts = [pair["pairs"] for pair in json.loads((tmp_path / "out/summary.json").read_text())["pairs"].values()]
    a, b = (read_flow(tmp_path / f"out/flow_000{frame}.nc") for frame in (0, 2))
    agreement = torch.cosine_similarity(*(field.velocity[a.support & b.support].flatten() for field in (a, b)), dim=0)
    print(f"{counts} pairs; cosine {agreement:.3f}")
    assert len(counts) == 3 and min(counts) >= 2000 and agreement >= 0.95
