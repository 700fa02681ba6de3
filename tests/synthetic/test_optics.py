"""The optics of synthetic scenes against closed forms."""

import math
from dataclasses import FrozenInstanceError, replace

import pytest
import torch
from helpers import F64, tensor

from torchpiv import InputError, Volume
from torchpiv.cameras import MatrixCamera
from torchpiv.synthetic import Optics, make_scene
from torchpiv.synthetic.optics import Imager
from torchpiv.synthetic.spots import draw_spots

IDEAL = Optics(diameter_spread=0, scatter=0, defocus=0, sheet_edge=1, halo=0, exposure=0, shot_noise=0)
EYE = torch.eye(2, dtype=F64)
WIDTH = 0.8
LIGHT = 2 * math.pi * WIDTH**2 * 1000


def imager_of(optics, count=1, views=2):
    """Cameras that look along z, with next to no perspective, at a volume that is 20 deep."""
    camera = MatrixCamera(tensor([[1, 0, 0, 30], [0, 1, 0, 25], [0, 0, 1e-9, 1]]), (50, 60))
    volume = Volume([-10, -10, -10], [10, 10, 10])
    return Imager(optics, [camera] * views, volume, WIDTH, count, torch.Generator().manual_seed(0))


def image_of(imager, view=0, z=0.0, velocity=(0, 0, 0)):
    return imager.image(view, torch.tensor([True]), tensor([[0.3, -0.2, z]]), tensor([velocity]), tensor([1000]))


def assert_moments(image, light, covariance):
    pixels = torch.cartesian_prod(torch.arange(50.0), torch.arange(60.0)).flip(1).double()
    weights = image.flatten().double()
    assert float(weights.sum()) == pytest.approx(float(light), rel=1e-4)
    torch.testing.assert_close(weights @ pixels / weights.sum(), tensor([30.3, 24.8]), atol=1e-4, rtol=0)
    found = pixels.T.cov(correction=0, aweights=weights)
    torch.testing.assert_close(found, covariance + EYE / 12, atol=1e-3, rtol=1e-3)


def test_a_round_spot_is_the_integral_over_each_pixel_also_at_the_sensors_edge():
    centres = tensor([[0.4, 7.7], [-40, 3]])
    image = draw_spots(centres, tensor([1, 1]), 0.5 * EYE.expand(2, 2, 2), 0 * centres, (9, 12))
    across = torch.erf(torch.arange(13.0, dtype=F64) - 0.5 - 0.4).diff() / 2
    down = torch.erf(torch.arange(10.0, dtype=F64) - 0.5 - 7.7).diff() / 2
    torch.testing.assert_close(image, down.outer(across), atol=1e-3, rtol=0)


def test_a_streak_is_the_mean_of_the_spots_along_its_path():
    covariance = tensor([[[1.2, -0.5], [-0.5, 0.7]]])
    centre = tensor([[10.2, 9.6]])
    streak = tensor([[5, 3]])
    path = centre + streak * ((torch.arange(200)[:, None] + 0.5) / 200 - 0.5)
    expected = draw_spots(path, tensor([1 / 200] * 200), covariance.expand(200, 2, 2), 0 * path, (20, 20))
    found = draw_spots(centre, tensor([1]), covariance, streak, (20, 20))
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("view", "z"), [(0, 5.0), (1, 5.0), (0, -10.0), (0, 0.0)])
def test_astigmatism_slants_the_image_in_opposite_senses_in_neighbouring_cameras(view, z):
    angle = math.radians(-40 if view else 40)
    first = tensor([math.cos(angle), math.sin(angle)])
    second = tensor([-math.sin(angle), math.cos(angle)])
    blur = (z / 10 + 0.5) ** 2 * first.outer(first) + (z / 10 - 0.5) ** 2 * second.outer(second)
    assert_moments(image_of(imager_of(replace(IDEAL, defocus=1.2)), view, z), LIGHT, WIDTH**2 * EYE + 1.2**2 * blur)


def test_the_diameter_the_halo_and_the_exposure_widen_the_image():
    imager = imager_of(replace(IDEAL, diameter_spread=0.3, halo=0.2, exposure=0.5))
    diameter = float(imager.diameters)
    assert abs(diameter - 1) > 0.2
    variance = WIDTH**2 * (0.5 + 0.5 * diameter**2) * (0.8 + 0.2 * 2.5**2)
    streak = tensor([4, -3])
    assert_moments(image_of(imager, velocity=(8, -6, 5)), LIGHT, variance * EYE + streak.outer(streak) / 12)


@pytest.mark.parametrize(("z", "profile"), [(0, 1), (5, 0.3**0.25), (-10, 0.3)])
def test_the_sheet_and_the_views_gain_scale_the_light(z, profile):
    imager = imager_of(replace(IDEAL, sheet_edge=0.3, scatter=0.5))
    for view in range(2):
        assert_moments(image_of(imager, view, z), LIGHT * profile * imager.gains[view], WIDTH**2 * EYE)


def test_the_default_gains_differ_between_views_as_in_recordings_and_drift():
    imager = imager_of(Optics(), 20000, 4)
    before = imager.gains
    for _ in range(10):
        imager.advance()
    for gains in (before, imager.gains):
        ratios = gains.amax(0) / gains.amin(0)
        assert float(ratios.median()) == pytest.approx(1.3, abs=0.03)
        assert float((ratios > 2).double().mean()) == pytest.approx(0.1, abs=0.02)
    logarithms = torch.stack([before, imager.gains]).log().flatten(1)
    assert float(logarithms.corrcoef()[0, 1]) == pytest.approx(1 / math.e, abs=0.03)


def test_shot_noise_has_a_variance_in_proportion_to_the_light():
    clean = make_scene((64, 64, 32), frames=1, optics=IDEAL).images[0][0]
    noisy = make_scene((64, 64, 32), frames=1, optics=replace(IDEAL, shot_noise=3)).images[0][0]
    errors = ((noisy - clean) / (3 * clean).sqrt())[clean > 30]
    assert abs(errors.mean()) < 0.08
    assert float(errors.std()) == pytest.approx(1, abs=0.06)


def test_saturation_clips_the_counts_and_changes_nothing_else():
    free = make_scene((32, 32, 16), noise=0.01, optics=Optics()).images[1][2]
    clipped = make_scene((32, 32, 16), noise=0.01, optics=Optics(saturation=1023)).images[1][2]
    assert free.max() > 1023
    assert torch.equal(clipped, free.clamp_max(1023))


def test_particles_keep_their_paths_and_one_intensity_that_follows_the_squared_diameter():
    plain = make_scene((64, 64, 32), 0.1, frames=3, cameras=2)
    real = make_scene((64, 64, 32), 0.1, frames=3, cameras=2, optics=Optics())
    factors = {}
    for ideal, particles in zip(plain.particles, real.particles, strict=True):
        assert torch.equal(ideal.positions, particles.positions)
        for before, after in zip(ideal.intensities.tolist(), particles.intensities.tolist(), strict=True):
            assert factors.setdefault(before, after / before) == after / before
    assert len(factors) < 1.3 * len(plain.particles[0])
    assert float(tensor(list(factors.values())).log().std()) == pytest.approx(0.4, abs=0.04)


def test_ideal_optics_agree_with_the_plain_scene_but_for_the_pixels_area():
    plain = make_scene((48, 32, 16), 0.02, blob_width=math.sqrt(1 + 1 / 12))
    real = make_scene((48, 32, 16), 0.02, blob_width=1.0, optics=IDEAL)
    for expected, found in zip(plain.images[1], real.images[1], strict=True):
        # A pixel is a box and no Gaussian: its fourth cumulant alone lowers a peak by 0.2%.
        torch.testing.assert_close(found * (1 + 1 / 12), expected, atol=0.004 * float(expected.max()), rtol=0)


@pytest.mark.parametrize(
    "wrong",
    [
        {"halo": 1.1},
        {"defocus": -1},
        {"scatter": math.inf},
        {"slant": math.nan},
        {"sheet_edge": 0},
        {"exposure": "0.3"},
        {"shot_noise": True},
        {"saturation": 0},
    ],
)
def test_wrong_optics_are_refused_by_name(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        Optics(**wrong)


def test_optics_are_frozen_and_nothing_else_passes_for_them():
    with pytest.raises(FrozenInstanceError):
        Optics().halo = 2
    with pytest.raises(InputError, match="optics must be"):
        make_scene(optics=True)
