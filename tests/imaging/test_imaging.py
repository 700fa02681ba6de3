import math

import pytest
import torch
from helpers import F64, tensor, twins

from torchpiv.imaging import find_peaks, misfit, prepare, render
from torchpiv.imaging.background import darkest, static_background
from torchpiv.imaging.rendering import residuals
from torchpiv.imaging.tiles import tile_means, tiles
from torchpiv.synthetic import make_scene


def spots(count, rows, columns, dtype=F64):
    pixels = torch.rand(2, count, 2, dtype=dtype) * torch.tensor([columns + 16, rows + 16]) - 8
    return pixels, torch.rand(2, count, dtype=dtype), 0.5 + torch.rand(2, count, 2, dtype=dtype)


def test_a_blob_is_the_papers_gaussian():
    image = render(tensor([[[6.3, 4.8]]]), tensor([[2.0]]), tensor([0.5**0.5]), (10, 14), 5)[0]
    row, column = torch.meshgrid(torch.arange(10.0), torch.arange(14.0), indexing="ij")
    torch.testing.assert_close(image.float(), 2 * torch.exp(-((column - 6.3) ** 2) - (row - 4.8) ** 2))


@pytest.mark.parametrize(
    ("dtype", "reach", "tolerance"), [(F64, 3, 1e-9), (F64, 5, 1e-9), (F64, 9, 1e-9), (torch.float32, 3, 1e-3)]
)
@pytest.mark.parametrize("sharpen", [0.0, 0.8])
def test_the_fused_misfit_equals_its_definition(dtype, reach, tolerance, sharpen):
    inputs = [t.requires_grad_() for t in spots(600, 195, 45, dtype)]  # more rows than a band
    images = torch.rand(2, 195, 45, dtype=dtype)
    pixels, _, widths = (t.detach() for t in inputs)
    images[1, 60:70, :9] = math.nan

    def results():
        energy = misfit(*inputs, images, reach, sharpen)
        return (
            energy / 1000,
            residuals(*inputs, images, reach, sharpen),
            *torch.autograd.grad(-0.7 * energy, inputs),
            *torch.autograd.grad(misfit(pixels, inputs[1], widths, images, reach, sharpen), inputs[1]),
        )

    torch.testing.assert_close(*twins(results), atol=tolerance, rtol=tolerance)


def test_a_slanted_blob_has_the_covariance_that_it_is_given():
    image = render(tensor([[[20.3, 19.6]]]), tensor([[1.0]]), tensor([2.0, 1.2]), (40, 40), 9, tensor([[-0.6]]))[0]
    offsets = torch.cartesian_prod(torch.arange(40.0), torch.arange(40.0)).flip(1) - tensor([20.3, 19.6])
    covariance = offsets.T @ (offsets * image.flatten()[:, None]) / image.sum()
    torch.testing.assert_close(covariance, tensor([[4, -1.44], [-1.44, 1.44]]), atol=0.01, rtol=0)


@pytest.mark.parametrize(("dtype", "reach", "tolerance"), [(F64, 3, 1e-9), (F64, 9, 1e-9), (torch.float32, 6, 2e-3)])
@pytest.mark.parametrize("sharpen", [0.0, 0.8])
def test_the_fused_misfit_of_slanted_blobs_on_clipped_pixels_equals_its_definition(dtype, reach, tolerance, sharpen):
    inputs = [t.requires_grad_() for t in (*spots(400, 131, 45, dtype), 1.6 * torch.rand(2, 400, dtype=dtype) - 0.8)]
    images, clipped = torch.rand(2, 131, 45, dtype=dtype), torch.rand(2, 131, 45) < 0.3
    images[1, 60:70, :9] = math.nan

    def results():
        arguments = *inputs[:3], images, reach, sharpen, inputs[3], clipped
        energy = misfit(*arguments)
        return energy / 1000, residuals(*arguments), *torch.autograd.grad(-0.7 * energy, inputs)

    torch.testing.assert_close(*twins(results), atol=tolerance, rtol=tolerance)


def test_the_slanted_gradient_matches_finite_differences():
    inputs = [t.requires_grad_() for t in (*spots(5, 20, 24), torch.rand(2, 5, dtype=F64) - 0.5)]
    images, clipped = 0.3 * torch.rand(2, 20, 24, dtype=F64), torch.rand(2, 20, 24) < 0.3
    assert torch.autograd.gradcheck(lambda p, h, w, s: misfit(p, h, w, images, 6, 0.5, s, clipped), inputs, atol=1e-5)


def test_peaks_are_exact_for_gaussians_and_the_twins_agree():
    centres = torch.cartesian_prod(tensor([8, 20, 33]), tensor([7, 21])) + torch.rand(6, 2, dtype=F64) - 0.5
    image = render(centres[None], tensor([[3.0] * 6]), tensor([0.8]), (30, 42), 4)
    (found,) = find_peaks(image, tensor([0.5]))
    assert torch.cdist(centres, found.pixels).amin(1).max() < 1e-4 and len(found.pixels) == 6
    torch.testing.assert_close(found.heights, tensor([3.0] * 6))
    plateaus = torch.randint(5, (3, 40, 50)).float()
    torch.testing.assert_close(*twins(lambda: find_peaks(plateaus, tensor([1, 2, 3]))))


@pytest.mark.parametrize(("width", "ppp", "noise"), [(0.55, 0.02, 0.0), (0.7, 0.2, 0.01), (1.3, 0.01, 0.03)])
def test_width_noise_and_background_come_from_the_images(width, ppp, noise):
    images = make_scene((256, 192, 48), ppp, frames=1, cameras=2, blob_width=width, noise=noise).images[0]
    exposure = prepare([0.1 * image + 37 for image in images])
    assert exposure.widths.flatten().tolist() == pytest.approx([width] * 4, rel=0.06)
    assert (exposure.noise * exposure.scales).tolist() == pytest.approx([200 * noise] * 2, rel=0.25, abs=0.1)
    assert exposure.backgrounds.tolist() == pytest.approx([37 + 1000 * noise] * 2, abs=2)  # 1% of a peak


def test_a_static_pattern_is_background_but_slow_particles_are_not():
    def drift(points):
        return 0 * points + 0.6

    moving = [frame[0] for frame in make_scene((96, 96, 48), 0.005, frames=7, velocity=drift, noise=0.002).images]
    assert static_background(moving) is None
    pattern = 900 * torch.rand(moving[0].shape)
    static = static_background([frame + pattern for frame in moving])
    assert (static - pattern - 20).abs().nanmedian() < 5


@pytest.mark.parametrize("shape", [(64, 96), (77, 131), (20, 45)])
def test_the_darkest_pixels_equal_their_definition(shape):
    image = torch.randn(shape, dtype=F64)
    image[3:9, 10:14] = torch.nan
    for fused, plain in zip(*twins(lambda: darkest(image, 0.1)), strict=True):
        torch.testing.assert_close(fused, plain)
    torch.testing.assert_close(tile_means(image, 16), tiles(image, 16).mean(2), equal_nan=True)
