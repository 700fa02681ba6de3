"""Every way into the tracker gives the same result, and a frame's neighbour never harms it."""

import math

import pytest
import torch
from helpers import assert_found, rig_of

from torchpiv import (
    InputError,
    QualityWarning,
    Settings,
    load_experiment,
    measure,
    measure_sequence,
    read_flow,
    read_particles,
    read_tracks,
    reconstruct,
    run,
    track_particles,
)
from torchpiv.core.events import ignore
from torchpiv.flow import PairSettings
from torchpiv.imaging import prepare
from torchpiv.reconstruction import AdaptiveSettings, GhostScore, Triangulation
from torchpiv.synthetic import Optics, make_scene, score_particles
from torchpiv.tracking import MotionPrior
from torchpiv.tracking.checkpoint import packed, unpacked

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def film():
    return make_scene((128, 96, 64), 0.04, frames=5, noise=0.005, seed=5, optics=Optics())


@pytest.fixture(scope="module")
def tracking(film):
    return track_particles(film.images, film.cameras, film.volume)


def test_images_in_memory_a_sequence_and_a_run_agree(film, tracking, tmp_path):
    experiment = load_experiment(film.save(tmp_path))
    run(experiment, tmp_path / "out")
    written = read_tracks(tmp_path / "out")
    for frame, pair in enumerate(measure_sequence(experiment)):
        assert torch.equal(tracking.tracks.at(frame).numbers, written.at(frame).numbers)
        expected = read_particles(tmp_path / f"out/particles_{frame:04d}.csv").positions
        for found in (tracking.particles[frame], pair.first.particles):
            torch.testing.assert_close(found.positions, expected, atol=1e-4, rtol=0)
        # `run` fits the tracks as they were written, which is to fewer digits.
        assert (pair.field.velocity - read_flow(tmp_path / f"out/flow_{frame:04d}.nc").velocity).abs().mean() < 0.005
        pairs = pair.flow.pairs
        moved = pair.second.particles.positions[pairs.second] - pair.first.particles.positions[pairs.first]
        torch.testing.assert_close(moved, pairs.displacements)
        assert pair.first.unexplained < 0.01 and pair.first.residuals.shape == pair.first.exposure.images.shape
    assert frame == 3


def test_the_first_frames_of_a_sequence_are_no_worse_than_as_a_pair(film, tracking):
    pair = measure(*film.images[:2], film.cameras, film.volume)
    for frame, alone in enumerate((pair.first, pair.second)):
        ours, theirs = (
            score_particles(own, film.particles[frame]) for own in (tracking.particles[frame], alone.particles)
        )
        assert ours.undetected + ours.ghosts <= theirs.undetected + theirs.ghosts + 2 / len(film.particles[frame])
        assert ours.position_error <= theirs.position_error


def test_a_round_that_loses_the_particles_is_undone(scene):
    class Fickle(GhostScore):
        def forward(self, fit, cloud, views):
            scores = super().forward(fit, cloud, views)
            return scores.masked_fill(cloud.positions[:, 0] > -50, -math.inf) if fit.rounds == 2 else scores

    loop = AdaptiveSettings(ghost_score=Fickle()).start(rig_of(scene), prepare(scene.images[0]), None, ignore)
    loop.run(2)
    before, unexplained = loop.particles.positions, loop.unexplained
    loop.run(1)
    assert torch.equal(loop.particles.positions, before) and loop.unexplained == pytest.approx(unexplained)
    assert_found(loop.finish().particles, scene.particles[0])


def test_a_frame_that_its_prediction_serves_badly_is_solved_alone():
    class Partial(MotionPrior):
        def forward(self, active, past):
            right = super().forward(active, past)
            return right._replace(positions=right.positions + 1000 * (right.positions[:, :1] > 15))

    class OnlyAlone(Triangulation):
        def forward(self, fit, peaks, tolerance):
            return super().forward(fit, peaks, tolerance)[: None if fit.state.age == fit.rounds else 0]

    film = make_scene((96, 80, 48), 0.02, frames=3, seed=3)
    settings = Settings(
        particles=AdaptiveSettings(triangulation=OnlyAlone()), flow=PairSettings(motion_prior=Partial())
    )
    found = track_particles(film.images, film.cameras, film.volume, settings=settings)
    assert_found(found.particles[2], film.particles[2])


def test_a_snapshot_is_stored_whole(film):
    def start():
        return AdaptiveSettings().start(rig_of(film), prepare(film.images[0]), None, ignore)

    first, second = start(), start()
    first.run(7)
    assert first.particles.shapes is not None
    snapshot = first.snapshot()
    first.restore(snapshot)
    second.restore(unpacked(packed(snapshot), torch.device("cpu")))
    assert torch.equal(first.finish().particles.positions, second.finish().particles.positions)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda frames: frames[:2], "at least 3 frames"),
        (lambda frames: frames[0][0], "one tensor for each camera|must be 4 images"),
        (lambda frames: [*frames[:2], frames[2][:3]], r"images\[2\] must be 4 images"),
        (lambda frames: [*frames[:2], [image[1:] for image in frames[2]]], r"images\[2\]\[0\]"),
        (lambda frames: [], "one tensor for each camera"),
    ],
)
def test_unusable_images_in_memory_are_named(change, words):
    film = make_scene((64, 64, 32), 0.01, frames=3)
    with pytest.raises(InputError, match=words):
        track_particles(change(film.images), film.cameras, film.volume)


def test_a_frame_that_runs_out_of_rounds_says_that_more_may_help():
    dense = make_scene((96, 96, 128), 0.25, frames=1)
    with pytest.warns(QualityWarning, match=r"did not converge.*all 2 rounds were used"):
        reconstruct(dense.images[0], dense.cameras, dense.volume, AdaptiveSettings(rounds=2, self_calibrate=False))
