"""What laboratory images have and ideal ones lack, each on a small scene whose truth is known."""

import numpy as np
import pytest
import torch
from helpers import assert_found, rig_of, tensor
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from torch import nn

from torchpiv import QualityWarning, reconstruct
from torchpiv.core.events import ignore
from torchpiv.imaging import prepare
from torchpiv.imaging.background import static_background
from torchpiv.reconstruction import AdaptiveSettings
from torchpiv.reconstruction.adaptive.loop import AdaptiveLoop
from torchpiv.synthetic import Optics, make_scene, score_particles

FIXED = AdaptiveSettings(self_calibrate=False)


def drawn(camera, positions, peaks, covariances, skirt=0.0):
    """An image of Gaussians with these covariances (N, 2, 2), made without the package's renderer."""
    image, centres = np.zeros(np.add(camera.shape, 40)), camera(positions).numpy()
    grid = np.stack(np.meshgrid(np.arange(-12, 13), np.arange(-12, 13)), -1)
    for centre, peak, covariance in zip(centres, np.asarray(peaks), covariances, strict=True):
        column, row = centre.round().astype(int)
        d = grid + centre.round() - centre
        q = np.einsum("...i,ij,...j", d, np.linalg.inv(covariance), d)
        image[row + 8 : row + 33, column + 8 : column + 33] += peak * (np.exp(-q / 2) + skirt * np.exp(-q / 18))
    return torch.tensor(image[20:-20, 20:-20]).float()


def round_blobs(widths):
    return np.asarray(widths)[:, None, None] ** 2 * np.eye(2)


def noisy(image, deviation=8.0):
    return image + 100 + deviation * torch.randn_like(image)


def matched(found, true):
    """The indices of the found particles that are true, and of their truth."""
    distances, index = KDTree(true.positions).query(found.positions)
    return (distances < 1).nonzero()[0], index[distances < 1]


def hot_pixels(image, camera, frame):
    return image + 1500 * torch.tensor(np.random.default_rng(camera).random(image.shape) < 0.001)


def specks_under_a_drifting_offset(image, camera, frame):
    specks = gaussian_filter(6000.0 * (np.random.default_rng(camera).random(image.shape) < 0.002), 0.8)
    return image + torch.tensor(specks) + 60 * frame


def line_of_glare(image, camera, frame):
    row, column = torch.meshgrid(*map(torch.arange, image.shape), indexing="ij")
    return image + 2500 * torch.exp(-0.5 * ((row - 0.3 * column - 20) / 1.2) ** 2)


def shadows(image, camera, frame):
    return 6000 - image


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "speed", "frames"),
    [
        (hot_pixels, 3.0, 6),
        (specks_under_a_drifting_offset, 3.0, 6),
        (line_of_glare, 3.0, 6),
        (shadows, 3.0, 6),
        (shadows, 3.0, 2),
        (hot_pixels, 0.1, 6),
        (lambda image, k, frame: image.masked_fill(torch.rand_like(image) < 0.0005, 65535), 3.0, 2),
    ],
    ids=["hot", "specks", "glare", "dark", "dark pair", "slow", "full-scale pixels"],
)
def test_the_background_costs_no_particles(fault, speed, frames):
    step = speed * tensor([0.8, 0.5, 0.3])
    scene = make_scene((128, 96, 64), 0.015, frames=frames, noise=0.01, velocity=lambda p: 0 * p + step)
    films = [[fault(images[k], k, frame).float() for frame, images in enumerate(scene.images)] for k in range(4)]
    exposure = prepare([film[1] for film in films], static=[static_background(film) for film in films])
    assert exposure.dark == (fault is shadows,) * 4
    found = reconstruct(list(exposure.images), scene.cameras, scene.volume, FIXED)
    assert_found(found.particles, scene.particles[1], 0.03, 0.1)


def test_a_few_wide_blobs_in_correlated_noise():
    scene = make_scene((400, 400, 100), 0.0003, frames=1)
    true, rng = scene.particles[0], np.random.default_rng(0)
    images = []
    for camera in scene.cameras:
        grain = gaussian_filter(rng.normal(size=camera.shape), 0.7)
        image = drawn(camera, true.positions, np.full(len(true), 100), round_blobs([2.5] * len(true)))
        images.append((image + 50 + torch.tensor(3 * grain / grain.std())).round().float())
    found = reconstruct(images, scene.cameras, scene.volume)
    exposure = found.exposure
    assert exposure.scales.tolist() == pytest.approx([100] * 4, rel=0.15)
    assert (exposure.noise * exposure.scales).tolist() == pytest.approx([3] * 4, rel=0.15)
    assert found.widths.flatten().tolist() == pytest.approx([2.5] * 8, rel=0.05)
    assert_found(found.particles, true, 0.03, 0.2)


@pytest.mark.slow
def test_each_particle_has_its_size_and_each_view_its_brightness():
    scene = make_scene((160, 128, 96), 0.02, frames=1)
    true, rng = scene.particles[0], np.random.default_rng(0)
    sizes = 0.9 * np.exp(0.15 * rng.normal(size=len(true)))
    sizes[:10] = 1.6  # wide ones tempt a fit to use two blobs
    gains = np.exp(0.25 * rng.normal(size=(4, len(true))))
    images = [
        noisy(drawn(camera, true.positions, gain * true.intensities.numpy(), round_blobs(sizes)))
        for camera, gain in zip(scene.cameras, gains, strict=True)
    ]
    found = reconstruct(images, scene.cameras, scene.volume).particles
    assert_found(found, true, 0.02, 0.08)
    ours, theirs = matched(found, true)
    assert np.median(np.abs(found.sizes[ours].numpy() / sizes[theirs] - 1)) < 0.03
    assert np.bincount(theirs)[:10].tolist() == [1] * 10


@pytest.mark.slow
def test_slants_and_skirts_are_learnt():
    scene = make_scene((160, 128, 96), 0.02, frames=1)
    true, slants = scene.particles[0], [0.5, -0.4, 0.0, 0.3]
    images = [
        noisy(drawn(camera, true.positions, true.intensities, [[[0.9, 0.9 * s], [0.9 * s, 0.9]]] * len(true), 0.03))
        for camera, s in zip(scene.cameras, slants, strict=True)
    ]
    found = reconstruct(images, scene.cameras, scene.volume)
    assert_found(found.particles, true, 0.02, 0.08)
    assert found.energy.blobs.slants(true.positions).mean(1).tolist() == pytest.approx(slants, abs=0.06)
    assert found.energy.blobs.skirts.tolist() == pytest.approx([0.03] * 4, abs=0.012)


@pytest.mark.slow
def test_streaks_along_a_vortex():
    scene = make_scene((160, 160, 64), 0.008, frames=1)
    true = scene.particles[0]
    step = torch.linalg.cross(tensor([[0, 0, 0.025]]), true.positions)  # up to 5 pixels while the shutter is open
    images = [
        noisy(
            sum(
                drawn(camera, true.positions + t * step, true.intensities / 7, round_blobs([0.8] * len(true)))
                for t in np.linspace(-0.86, 0.86, 7)
            )
        )
        for camera in scene.cameras
    ]
    assert_found(reconstruct(images, scene.cameras, scene.volume).particles, true, 0.04, 0.15)


def test_a_users_blob_module_is_used_and_left_alone(scene):
    class Fixed(nn.Module):
        def __init__(self):
            super().__init__()
            self.width = nn.Parameter(torch.tensor(0.72))

        def forward(self, positions):
            ones = torch.ones(4, len(positions))
            return self.width * ones[..., None].expand(-1, -1, 2), ones

    found = reconstruct(scene.images[0], scene.cameras, scene.volume, blobs=Fixed())
    assert_found(found.particles, scene.particles[0])
    assert found.widths.flatten().tolist() == pytest.approx([0.72] * 8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchpiv.errors.QualityWarning")
@pytest.mark.parametrize(("clutter", "missed"), [(0.005, 0.02), (0.02, 0.15), (0.05, 0.55)])
def test_results_degrade_smoothly_and_chance_follows_the_ghosts(clutter, missed):
    """More and more of each image is clutter that no other camera sees.

    One result has about ten ghosts and as many decoys, so their counts are compared over four scenes.
    """
    others = [make_scene((160, 128, 128), clutter, frames=1, seed=10 + k).images[0][k] for k in range(4)]
    stated, ghosts = [], []
    for seed in range(4):
        scene = make_scene((160, 128, 128), 0.02, frames=1, noise=0.004, seed=seed)
        true = scene.particles[0]
        images = [image + other for image, other in zip(scene.images[0], others, strict=True)]
        loop = AdaptiveLoop(rig_of(scene), prepare(images), FIXED, None, ignore)
        found = loop.finish()
        score = score_particles(found.particles, true)
        assert score.undetected < missed and score.ghosts < 0.04, score
        stated.append(found.chance)
        ghosts.append(score.ghosts * len(true) / len(found.particles))
        if not seed:
            in_rounds = score_particles(loop.particles, true).ghosts * len(true) / len(loop.particles)
            assert loop.ghost_fraction == pytest.approx(in_rounds, abs=0.03, rel=0.3)
    assert np.mean(stated) == pytest.approx(np.mean(ghosts), abs=0.015, rel=0.15)


@pytest.mark.filterwarnings("ignore::torchpiv.errors.QualityWarning")
def test_the_priors_outlast_the_particles_that_they_were_learnt_from():
    scene = make_scene((160, 128, 96), 0.005, frames=1)
    true, gains = scene.particles[0], torch.exp(0.3 * torch.randn(4, len(scene.particles[0])))
    blobs = round_blobs([0.8] * len(true))
    images = [
        noisy(drawn(c, true.positions, g * true.intensities, blobs)) for c, g in zip(scene.cameras, gains, strict=True)
    ]
    loop = AdaptiveLoop(rig_of(scene), prepare(images), FIXED, None, ignore)
    loop.run(5)
    loop.particles, learnt = loop.particles[:5], loop.state.spread
    for _ in range(2):
        loop.iterate(loop.particles[:0])
    assert loop.particles.shapes is not None and loop.state.spread == learnt


@pytest.mark.slow
def test_views_of_different_instants_give_no_particles():
    scenes = [make_scene((160, 128, 128), 0.03, frames=1, noise=0.004, seed=seed) for seed in range(4)]
    images = [scene.images[0][k] for k, scene in enumerate(scenes)]
    with pytest.warns(QualityWarning, match="chance"):
        assert not len(reconstruct(images, scenes[0].cameras, scenes[0].volume, FIXED).particles)


@pytest.mark.slow
def test_ghosts_in_dense_ideal_images_are_not_taken_for_varied_particles():
    scene = make_scene((192, 96, 352), 0.3, frames=1)
    assert_found(reconstruct(scene.images[0], scene.cameras, scene.volume).particles, scene.particles[0])


@pytest.mark.slow
def test_a_glint_in_one_view_does_not_hide_its_particle():
    optics = Optics(exposure=0.9, scatter=0.3, diameter_spread=0.35, defocus=1.2)
    scenes = [make_scene((160, 128, 96), 0.02, frames=1, noise=0.01, seed=seed, optics=optics) for seed in range(3)]
    scores = [
        score_particles(reconstruct(scene.images[0], scene.cameras, scene.volume, FIXED).particles, scene.particles[0])
        for scene in scenes
    ]
    assert np.mean([score.undetected for score in scores]) < 0.13 and max(score.ghosts for score in scores) < 0.03


def test_two_kinds_of_particle_image_of_fourfold_size_get_a_warning():
    scene = make_scene((100, 80, 40), 0.02, frames=1)
    true = scene.particles[0]
    blobs = round_blobs([2.4 if n % 2 else 0.6 for n in range(len(true))])
    images = [noisy(drawn(camera, true.positions, true.intensities, blobs)) for camera in scene.cameras]
    with pytest.warns(QualityWarning, match="differ widely in size"):
        reconstruct(images, scene.cameras, scene.volume, FIXED)


def test_views_of_different_instants_get_a_warning():
    scene = make_scene((240, 200, 80), 0.003, frames=1)
    true = scene.particles[0]
    blobs = round_blobs([1.5] * len(true))
    places = [true.positions + 1.1 * torch.randn_like(true.positions) for _ in scene.cameras]
    images = [noisy(drawn(c, p, true.intensities, blobs)) for c, p in zip(scene.cameras, places, strict=True)]
    with pytest.warns(QualityWarning, match="the views disagree"):
        reconstruct(images, scene.cameras, scene.volume, FIXED)
