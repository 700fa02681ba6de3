"""Following particles through films whose tracks are known."""

import shutil
from itertools import pairwise

import pytest
import tifffile
import torch
from helpers import assert_found, replace_in, rig_of, summary_of

import torchpiv.pipeline.campaign.segments as segments
import torchpiv.pipeline.following as following
from torchpiv import (
    Particles,
    QualityWarning,
    Settings,
    load_experiment,
    read_flow,
    read_particles,
    read_tracks,
    run,
    track,
    use_backend,
)
from torchpiv.imaging import render
from torchpiv.io import read_pairs
from torchpiv.neighbors import nearest
from torchpiv.synthetic import endpoint_error, make_scene, score_particles

pytestmark = pytest.mark.slow
FRAMES, SIZE = 14, (96, 80, 48)


class Stop(Exception):
    pass


@pytest.fixture(scope="module", autouse=True)
def short_blocks():
    """So that a short film has several."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(following, "BLOCK", 4)
        patch.setattr(following, "MARGIN", 3)
        yield


@pytest.fixture(scope="module")
def film():
    return make_scene(SIZE, 0.03, frames=FRAMES, noise=0.02, seed=3)


@pytest.fixture(scope="module")
def source(film, tmp_path_factory):
    return film.save(tmp_path_factory.mktemp("film"))


@pytest.fixture(scope="module")
def whole(source, tmp_path_factory):
    track(load_experiment(source), out := tmp_path_factory.mktemp("whole"))
    return out


def owners(tracks, true):
    """From each found row's true particle, which its brightness identifies, to its track number."""
    index = nearest(tracks.positions, true.positions, 1, 1.0)[0][:, 0]
    return dict(zip(true.intensities[index[index >= 0]].tolist(), tracks.numbers[index >= 0].tolist(), strict=True))


def changes(out, film, frames):
    """How often a particle changes its number, and how often a number its particle."""
    tracks = [owners(read_tracks(out / f"tracks_{frame:04d}.csv"), film.particles[frame]) for frame in frames]
    assert min(map(len, tracks)) > 0.9 * len(film.particles[0])
    numbers = [{number: particle for particle, number in own.items()} for own in tracks]
    return tuple(
        sum(a[k] != b[k] for a, b in pairwise(maps) for k in a.keys() & b.keys()) for maps in (tracks, numbers)
    )


def edit(path, frames, change):
    for frame in frames:
        for k in range(4):
            file = path.parent / f"cam{k + 1}" / f"{frame:04d}.tif"
            image = change(frame, k, torch.from_numpy(tifffile.imread(file).astype("float32")))
            tifffile.imwrite(file, image.clamp_min(0).numpy().astype("uint16"))


def light(film, k, particles):
    spots = rig_of(film)(particles.positions)[k, None].float(), particles.intensities[None].float()
    return render(*spots, torch.tensor([0.5**0.5]), film.images[0][k].shape, 4)[0]


def test_each_particle_keeps_one_number_and_gets_its_velocity(film, whole):
    assert changes(whole, film, range(FRAMES)) == (0, 0) and not list(whole.glob("flow_*"))
    tracks = read_tracks(whole)
    for frame in (1, 7, 12):
        assert_found(Particles(tracks.at(frame).positions), film.particles[frame], 0.015, 0.03)
    errors = tracks.velocities - film.velocity(tracks.positions)
    assert errors.norm(dim=1).mean() < 0.03 and 0.88 < (errors.abs() < 2 * tracks.std[:, 1]).double().mean() < 0.995
    lengths = tracks.numbers.unique(return_counts=True)[1].bincount()
    assert summary_of(whole)["track_lengths"] == {str(n): int(many) for n, many in enumerate(lengths) if many}


def test_run_adds_fields_to_the_tracks_and_is_better_than_pairs(film, source, whole, tmp_path):
    experiment, out, stages = load_experiment(source), shutil.copytree(whole, tmp_path / "film"), set()
    run(experiment, out, frames=slice(5, 8), callback=lambda event: stages.add(event.stage))
    assert "particles" not in stages and "field" in stages
    run(experiment, tmp_path / "pairs", Settings().updated({"flow": {"tracks": False}}), frames=slice(5, 8))
    assert not list((tmp_path / "pairs").glob("tracks_*"))
    found = [read_particles(folder / "particles_0005.csv") for folder in (out, tmp_path / "pairs")]
    errors = [score_particles(own, film.particles[5]).position_error for own in found]
    assert errors[0] < 0.8 * errors[1]
    assert 0.95 < found[0].intensities.median() / found[1].intensities.median() < 1.05
    errors = [endpoint_error(read_flow(folder / "flow_0005.nc"), film) for folder in (out, tmp_path / "pairs")]
    assert errors[0] < errors[1]
    middles, velocities = read_pairs(out / "pairs_0005.csv")
    assert nearest(middles - velocities / 2, found[0].positions, 1)[1].max() < 1e-4


def test_an_interrupted_film_resumes_to_the_same_files(source, whole, tmp_path):
    def stop(event):
        solved.append(event.scalars.get("frame") if event.stage == "linking" else None)
        if solved[-1] == limit:
            raise Stop

    for limit in (3, 9, 12):  # noqa: B007
        solved = []
        with pytest.raises(Stop):
            track(load_experiment(source), tmp_path, callback=stop)
    assert [frame for frame in solved if frame is not None] == [7, 8, 9, 10, 11, 12]
    track(load_experiment(source), tmp_path)
    assert all((tmp_path / path.name).read_bytes() == path.read_bytes() for path in whole.glob("*.csv"))


@pytest.mark.parametrize("parts", [[(0, 6)], [(8, 14)], [(0, 4), (9, 14)]])
def test_stretches_that_were_followed_apart_are_stitched(film, source, tmp_path, parts):
    for part in parts:
        track(load_experiment(source), tmp_path, frames=slice(*part))
    kept = (tmp_path / f"particles_{parts[0][0]:04d}.csv").stat().st_mtime_ns
    track(load_experiment(source), tmp_path)
    assert changes(tmp_path, film, range(FRAMES)) == (0, 0)
    assert (tmp_path / f"particles_{parts[0][0]:04d}.csv").stat().st_mtime_ns == kept


def test_stitching_that_is_interrupted_goes_on(film, source, tmp_path, monkeypatch):
    track(load_experiment(source), tmp_path, frames=slice(4))
    renumber = segments.TrackTable.renumber

    def failing(table, numbers):
        renumber(table, numbers)
        if table.path.name == "tracks_0008.csv":
            raise Stop

    with monkeypatch.context() as patch, pytest.raises(Stop):
        patch.setattr(segments.TrackTable, "renumber", failing)
        track(load_experiment(source), tmp_path)
    track(load_experiment(source), tmp_path)
    assert changes(tmp_path, film, range(FRAMES)) == (0, 0)


def test_hidden_particles_are_bridged(film, tmp_path):
    path, middle = film.save(tmp_path), film.particles[6]
    hidden = middle.intensities[film.volume.grown(-12).contains(middle.positions)][:10]

    def change(frame, k, image):
        true = film.particles[frame]
        return image - light(film, k, true[torch.isin(true.intensities, hidden)])

    edit(path, (6, 7), change)
    track(load_experiment(path), tmp_path / "out", frames=slice(2, 12))
    assert changes(tmp_path / "out", film, range(2, 12)) == (0, 0)
    tracks = read_tracks(tmp_path / "out").at(6)
    numbers = torch.tensor([owners(tracks, middle)[own] for own in hidden.tolist()])
    assert torch.equal(torch.isin(tracks.numbers, numbers), tracks.intensities == 0)
    assert read_particles(tmp_path / "out" / "particles_0006.csv").intensities.min() > 300


@pytest.mark.parametrize("seam", [False, True])
def test_no_track_crosses_a_cut(film, tmp_path, seam):
    path, other = film.save(tmp_path), make_scene(SIZE, 0.03, frames=4, noise=0.02, seed=8)
    edit(path, range(4, 8), lambda frame, k, _: other.images[frame - 4][k])
    if seam:
        track(load_experiment(path), tmp_path / "out", frames=slice(4))
    with pytest.warns(QualityWarning, match="frame 4: .*the film is cut"):
        track(load_experiment(path), tmp_path / "out", frames=slice(8))
    tracks = read_tracks(tmp_path / "out")
    assert not torch.isin(tracks[tracks.frames < 4].numbers, tracks[tracks.frames >= 4].numbers).any()
    assert_found(Particles(tracks.at(5).positions), other.particles[1], 0.015)


def test_gaps_steps_and_unreadable_frames(cli, film, tmp_path):
    path = film.save(tmp_path)
    for file in tmp_path.glob("cam*/0006.tif"):
        file.unlink()
    (tmp_path / "cam2" / "0011.tif").write_bytes(b"")
    replace_in(path, "dt = 1.0", "dt = 0.5")
    status, log = cli("track", path, "--out", tmp_path / "out", "--frames", "::2", "--quiet")
    assert status == 2 and "frame 10: " in log and "0011.tif" in log
    assert list(summary_of(tmp_path / "out")["tracks"]) == ["0000", "0002", "0004", "0006", "0008", "0012"]
    tracks = read_tracks(tmp_path / "out", slice(5))
    assert (tracks.velocities - 2 * film.velocity(tracks.positions)).norm(dim=1).median() < 0.1
    assert not torch.isin(read_tracks(tmp_path / "out", slice(6, 9)).numbers, tracks.numbers).any()


@pytest.mark.filterwarnings("ignore::torchpiv.errors.QualityWarning")
def test_time_buys_density(tmp_path):
    dense = make_scene((128, 128, 256), 0.25, cameras=3, frames=8, seed=7)
    experiment = load_experiment(dense.save(tmp_path))
    settings = Settings().updated({"particles": {"self_calibrate": False}})
    run(experiment, tmp_path / "alone", settings, frames=slice(1), flow=False)
    assert score_particles(read_particles(tmp_path / "alone/particles_0000.csv"), dense.particles[0]).undetected > 0.2
    summary = track(experiment, tmp_path / "film", settings)
    assert_found(read_particles(tmp_path / "film/particles_0000.csv"), dense.particles[0], 0.01, 0.03)
    assert not summary["warnings"]


def test_a_film_that_is_too_dense_to_build_up_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("torchpiv.tracking.sequence.tracker._PASSES", 1)
    dense = make_scene((96, 96, 256), 0.6, cameras=3, frames=3, seed=7)
    settings = Settings().updated({"particles": {"self_calibrate": False}})
    with pytest.warns(QualityWarning) as notes:
        track(load_experiment(dense.save(tmp_path)), tmp_path / "out", settings)
    assert any("did not converge" in str(note.message) for note in notes)


def test_the_torch_path_follows_a_film_on_its_inputs_device(film, source, tmp_path, device):
    experiment = load_experiment(source)
    settings = Settings().updated({"particles": {"self_calibrate": False}, "images": {"background": 200}})
    with use_backend("torch"):
        track(experiment, tmp_path, settings, frames=slice(3), device=device)
    assert changes(tmp_path, film, range(3)) == (0, 0)


@pytest.mark.parametrize(
    ("options", "timing", "words"),
    [
        (["--frames", ":2"], "", "at least 3 frames"),
        ([], "double_frame = true", "separate pairs"),
        (["--method", "paper"], "", "only the default method"),
        (["--set", "flow.tracks=false"], "", "only the default method"),
    ],
)
def test_what_cannot_be_tracked_is_named(cli, film, tmp_path, options, timing, words):
    replace_in(path := film.save(tmp_path), "dt = 1.0", f"dt = 1.0\n{timing}")
    status, log = cli("track", path, "--out", tmp_path / "out", *options)
    assert status == 2 and words in log and not (tmp_path / "out").exists()
