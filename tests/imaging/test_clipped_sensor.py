"""Sensors whose black level cuts most of the noise off, and others on which most pixels have one value."""

import pytest
import torch
from helpers import assert_found
from scipy.stats import norm

from torchpiv import reconstruct
from torchpiv.imaging import prepare
from torchpiv.imaging.background import static_background
from torchpiv.reconstruction import AdaptiveSettings
from torchpiv.synthetic import make_scene


def recorded(light, zeros):
    """8-bit counts of `light` under noise of 3 counts, which leaves the share `zeros` of unlit pixels at 0."""
    return (light + 0.5 + 3 * (torch.randn_like(light) - norm.ppf(zeros))).round().clamp(0, 255)


def lights(ppp, frames=1, size=(192, 192, 32)):
    scene = make_scene(size, ppp, frames=frames, cameras=2, blob_width=0.9, velocity=lambda p: 0 * p + 3)
    return [images[0] / 12 for images in scene.images]


@pytest.mark.parametrize("ppp", [0.001, 0.03])
@pytest.mark.parametrize("zeros", [0.6, 0.7, 0.9, 0.98])
def test_clipped_noise_is_measured_and_only_hot_pixels_are_hot(ppp, zeros):
    (light,) = lights(ppp)
    image = recorded(light, zeros)
    hot = torch.zeros_like(image, dtype=torch.bool)
    hot[6:-5:37, 6:-5:37] = light[6:-5:37, 6:-5:37] == 0
    exposure = prepare([image.masked_fill(hot, 200)])
    assert float(exposure.noise * exposure.scales) == pytest.approx(float(image[light == 0].std()), rel=0.2)
    assert exposure.hot_pixels[0] == pytest.approx(int(hot.sum()), abs=2)
    assert exposure.images[0][hot].max() < 0.2
    ideal = prepare([(light + 0.5 - 3 * norm.ppf(zeros)).clamp(0, 255)])  # the black level also trims the particles
    assert float(exposure.scales) == pytest.approx(float(ideal.scales), rel=0.1)
    torch.testing.assert_close(exposure.widths, ideal.widths, rtol=0.05, atol=0)


@pytest.mark.parametrize("level", [20.0, 20.3, 20.7, 20.9])
def test_noise_below_one_count_is_neither_hot_nor_dark(level):
    (light,) = lights(0.001)
    image = (light + level + 0.3 * torch.randn_like(light)).round()
    exposure = prepare([image])
    assert exposure.hot_pixels == (0,)
    assert exposure.dark == (False,)
    assert float(exposure.noise * exposure.scales) == pytest.approx(float(image[light == 0].std()), rel=0.2)


def test_an_image_without_noise_reads_none_and_loses_its_hot_pixels():
    (light,) = lights(0.003)
    image = light.round()
    edge = torch.arange(5, 185, 6)
    image[edge, 3] = 30
    exposure = prepare([image])
    assert float(exposure.noise) < 1e-4
    assert exposure.hot_pixels == (len(edge),)


def test_a_few_dim_particles_set_the_scale_among_many_noise_pixels():
    (light,) = lights(0.0003)
    film = [recorded(torch.nn.functional.pad(light / 4, (200,) * 4).roll(9 * i, 0), 0.9) for i in range(3)]
    assert static_background(film, False) is None
    assert float(prepare(film[:1]).scales) == pytest.approx(float(prepare([light / 4]).scales) - 3, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("ppp", "zeros"), [(0.002, 0.98), (0.02, 0.8)])
def test_the_particles_on_a_clipped_sensor_are_found(ppp, zeros):
    scene = make_scene((128, 96, 64), ppp, frames=1, blob_width=0.9)
    images = [recorded(image / 12, zeros) for image in scene.images[0]]
    found = reconstruct(images, scene.cameras, scene.volume, AdaptiveSettings(self_calibrate=False))
    assert_found(found.particles, scene.particles[0], 0.02, 0.15)
