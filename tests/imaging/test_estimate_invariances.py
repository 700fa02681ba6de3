"""What is estimated of an image depends neither on the sensor's unlit margin nor on the unit of its counts."""

import pytest
import torch

from torchpiv.imaging import prepare
from torchpiv.imaging.background import static_background
from torchpiv.synthetic import make_scene

MARGIN = 192  # pixels on each side, which make the sensor over eight times as large
INSIDE = (slice(MARGIN, -MARGIN),) * 2
SENSORS = {
    "plain": lambda light: (light + 300 + 30 * torch.randn_like(light)).round(),
    "quiet": lambda light: (light + 10 + 1.5 * torch.randn_like(light)).round(),
    "correlated": lambda light: (light + 300 + 20 * ((n := torch.randn_like(light)) + n.roll(1, 1))).round(),
    "clipped": lambda light: (light / 12 - 3 + 3 * torch.randn_like(light)).round().clamp_min(0),
    "shadows": lambda light: (20000 - light + 30 * torch.randn_like(light)).round(),
}
SEEDINGS = {"few and wide": (0.0006, 2.0), "sparse": (0.005, 0.7), "usual": (0.05, 0.7), "dense": (0.2, 0.7)}
cases = pytest.mark.parametrize(("sensor", "seeding"), [(a, b) for a in SENSORS for b in SEEDINGS])


def film(sensor, seeding, frames=1):
    """Images with the margin. Twelve hot pixels lie inside it."""
    ppp, width = SEEDINGS[seeding]
    scene = make_scene((192, 192, 24), ppp, frames=frames, cameras=2, blob_width=width, velocity=lambda p: 0 * p + 4)
    lights = [torch.nn.functional.pad(images[0], (MARGIN,) * 4) for images in scene.images]
    for light in lights:
        light[INSIDE][30:190:40, 30:150:40] += 16000
    return [SENSORS[sensor](light) for light in lights]


def counts(exposure):
    return exposure.images[0] * exposure.scales


@cases
def test_an_unlit_margin_changes_no_estimate(sensor, seeding):
    (image,) = film(sensor, seeding)
    wide = prepare([image])
    tight = prepare([image[INSIDE]])
    assert wide.dark == tight.dark == (sensor == "shadows",)
    assert wide.hot_pixels[0] == pytest.approx(tight.hot_pixels[0], abs=1)  # one may lie on a particle's flank
    assert tight.hot_pixels == (12,)
    assert float(wide.scales) == pytest.approx(float(tight.scales), rel=0.02)
    torch.testing.assert_close(wide.widths, tight.widths, rtol=0.02, atol=0)
    assert float(wide.noise) == pytest.approx(float(tight.noise), rel=0.1, abs=0.001)
    assert abs(float((counts(wide)[INSIDE] - counts(tight)).mean())) < 0.003 * float(tight.scales)


@pytest.mark.parametrize("seeding", ["sparse", "usual"])
def test_a_margin_that_is_painted_black_hides_no_noise(seeding):
    image = film("plain", seeding)[0][INSIDE]
    wide = prepare([torch.nn.functional.pad(image, (MARGIN,) * 4)])
    assert float(wide.noise * wide.scales) == pytest.approx(30, rel=0.15)
    assert wide.hot_pixels == (12,)


@cases
@pytest.mark.parametrize("gain", [1 / 16, 37])
def test_the_unit_of_the_counts_changes_no_estimate(sensor, seeding, gain):
    image = film(sensor, seeding)[0][INSIDE]
    plain = prepare([image])
    scaled = prepare([gain * image])
    assert scaled.dark == plain.dark
    assert scaled.hot_pixels == plain.hot_pixels
    for name in ("images", "noise", "widths", "saturated"):
        torch.testing.assert_close(getattr(scaled, name), getattr(plain, name), rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(scaled.scales, gain * plain.scales, rtol=1e-3, atol=0)


@pytest.mark.parametrize("sensor", ["plain", "clipped", "shadows"])
def test_the_static_background_follows_the_unit_and_ignores_the_margin(sensor):
    frames = film(sensor, "sparse", 5)
    tight = static_background([frame[INSIDE] for frame in frames])
    scale = float(prepare([frames[0][INSIDE]], static=[tight]).scales)
    for gain in (1 / 16, 37):
        scaled = static_background([gain * frame[INSIDE] for frame in frames])
        assert ((scaled / gain - tight).abs() > 1e-3 * scale).float().mean() < 1e-3
    assert ((static_background(frames)[INSIDE] - tight).abs() > 0.05 * scale).float().mean() < 1e-3
