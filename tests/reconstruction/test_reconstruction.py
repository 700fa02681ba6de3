import pytest
import torch
from helpers import F64, assert_found, rig_of, tensor, twins
from torch import nn

from torchpiv import InputError, Particles, QualityWarning, Volume, reconstruct, use_backend
from torchpiv.cameras import Camera, MatrixCamera
from torchpiv.imaging import GaussianBlobs, ImageSettings, render
from torchpiv.reconstruction import AdaptiveSettings, ImageEnergy, IPRSettings, triangulate
from torchpiv.reconstruction.adaptive.views import consult_views
from torchpiv.reconstruction.energy import LocalEnergy
from torchpiv.reconstruction.merging import merge_twins
from torchpiv.synthetic import make_scene, score_particles


def energy_of(scene, dtype=F64):
    blobs = GaussianBlobs(torch.full((4, 2), 0.5**0.5, dtype=dtype), scene.volume)
    return ImageEnergy(rig_of(scene), torch.stack(scene.images[0]).to(dtype) / 2000, blobs)


def film(camera, particles, gain=1.0, widths=(0.7, 0.7)):
    peaks = (gain * particles.intensities)[None]
    return render(camera(particles.positions)[None].float(), peaks, torch.tensor(widths), camera.shape, 4)[0]


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_the_energys_gradient_matches_finite_differences(scene, backend):
    energy, some = energy_of(scene), scene.particles[0][:4]
    energy.blobs.coefficients[:, :, 1:] = 0.05
    inputs = (some.positions + 0.2).requires_grad_(), torch.rand(4, dtype=F64, requires_grad=True)
    with use_backend(backend):
        assert torch.autograd.gradcheck(energy, inputs, atol=1e-5)


def test_the_local_energy_follows_the_exact_one(scene):
    energy, true = energy_of(scene), scene.particles[0]
    local = LocalEnergy(energy, true.positions, torch.randn(3, 3, dtype=F64) / 4)
    local.rescale(torch.rand(len(true), dtype=F64))
    steps, intensities = torch.randn(3, len(true), dtype=F64), true.intensities.double() / 2000
    assert float(local(steps, intensities)) == pytest.approx(
        float(energy(local.positions(steps), intensities)), rel=1e-4
    )


@pytest.mark.parametrize("count", [1, 7, 2500])
def test_the_local_projections_kernel_is_its_twin(scene, count):
    positions = scene.volume.min + scene.volume.size * torch.rand(count, 3, dtype=F64)
    local = LocalEnergy(energy_of(scene), positions, torch.randn(3, 3, dtype=F64))
    steps, weights = torch.randn(3, count, dtype=F64, requires_grad=True), torch.randn(4, 2, count, dtype=F64)
    found = []
    for backend in ("auto", "torch"):
        with use_backend(backend):
            pixels = local.projected(steps)
        found.append((pixels, *torch.autograd.grad(pixels, steps, weights)))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("sharpen", [0.0, 1.5])
def test_each_view_asks_for_the_step_that_mends_it(scene, sharpen):
    energy, true = energy_of(scene), scene.particles[0]
    energy.sharpen = sharpen
    energy.rig.cameras[2] = MatrixCamera(tensor([[1, 0, -0.1], [0, 1, 0], [0, 0, 1]]) @ scene.cameras[2].matrix)
    energy.blobs.coefficients[1, 0, 0] -= 0.05
    energy.blobs.coefficients[3, 2, 0] -= 0.1
    views = consult_views(energy, Particles(true.positions, true.intensities.double() / 2000))
    assert float(views.shifts[2, :, 0].median()) == pytest.approx(0.1, rel=0.2)
    assert float(views.stretches[1, :, 0].median()) == pytest.approx(0.05, rel=0.25)
    assert float((views.heights[3] * 2000 / true.intensities).median()) == pytest.approx(1.105, abs=0.02)


@pytest.mark.parametrize("spare", [0, 1])
def test_triangulation_finds_every_point_and_the_twins_agree(scene, spare):
    rig, points = rig_of(scene), scene.particles[0].positions[:150]
    pixels = [view[torch.randperm(150)] for view in rig(points)]
    assert torch.cdist(points, triangulate(rig, pixels, 0.3).positions).amin(1).quantile(0.9) < 0.01
    noisy = [view + 0.3 * torch.randn_like(view) for view in pixels]
    masked = torch.rand(4, *rig.shapes[0]) < 0.1
    fused, plain = twins(lambda: triangulate(rig, noisy, 0.9, [2, 0, 3, 1], spare, masked=masked))
    assert len(fused.errors) > 100
    torch.testing.assert_close(fused, plain)


def test_twins_merge_and_keep_their_light():
    merged = merge_twins(Particles(tensor([[0, 0, 0], [0.4, 0, 0], [0, 0.6, 0], [5, 0, 0]]), tensor([1, 1, 2, 3])), 1.0)
    torch.testing.assert_close(merged.positions, tensor([[0.1, 0.3, 0], [5, 0, 0]]))
    assert merged.intensities.tolist() == [4, 3]


@pytest.mark.parametrize("settings", [AdaptiveSettings(), IPRSettings(rounds=6)])
def test_both_methods_find_the_particles_and_their_intensities(scene, settings, device):
    found = reconstruct([image.to(device) for image in scene.images[0]], scene.cameras, scene.volume, settings)
    assert_found(found.particles, scene.particles[0], error=0.01)
    assert float(found.particles.intensities.mean()) == pytest.approx(
        float(scene.particles[0].intensities.mean()), rel=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cameras", "ppp", "wrong"), [(2, 0.002, 0.15), (3, 0.03, 0.02), (5, 0.05, 0.01), (6, 0.05, 0.01)]
)
def test_any_number_of_cameras(cameras, ppp, wrong):
    scene = make_scene((160, 128, 64), ppp, cameras=cameras, frames=1)
    assert_found(reconstruct(scene.images[0], scene.cameras, scene.volume).particles, scene.particles[0], wrong)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"ppp": 0.2}, {"ppp": 0.02, "blob_width": 1.2}, {"noise": 0.03}, {"dimmest": 0.08}]
)
def test_no_setting_depends_on_the_scene(options):
    scene = make_scene((128, 96, 128), frames=1, seed=2, **options)
    images = [image / 517 + 3 for image in scene.images[0]]
    assert_found(reconstruct(images, scene.cameras, scene.volume).particles, scene.particles[0], error=0.08)


def test_mirrored_and_opposite_views_in_metres_far_from_the_origin(scene):
    true, shape = scene.particles[0], scene.cameras[0].shape
    mirror = tensor([[-1, 0, shape[1] - 1], [0, 1, 0], [0, 0, 1]])
    behind = tensor([1, 1, -1, 1]).diag()
    matrices = [c.matrix for c in scene.cameras]
    cameras = [MatrixCamera(m, shape) for m in (mirror @ matrices[0], matrices[1], matrices[2] @ behind, matrices[3])]
    images = [film(camera, true) for camera in cameras]
    to_voxels = tensor([[1e4, 0, 0, -3e4], [0, 1e4, 0, -3e4], [0, 0, 1e4, -3e4], [0, 0, 0, 1]])
    volume = Volume(scene.volume.min / 1e4 + 3, scene.volume.max / 1e4 + 3, "m")
    found = reconstruct(images, [MatrixCamera(c.matrix @ to_voxels) for c in cameras], volume).particles
    assert_found(Particles((found.positions - 3) * 1e4), true)


def test_gains_and_elliptical_blobs_are_learnt_despite_saturation_and_a_mask(scene):
    true, widths = scene.particles[0], [(0.6, 0.9), (0.9, 0.6), (0.7, 0.7), (1.0, 0.8)]
    images = [film(c, true, gain, w) for c, gain, w in zip(scene.cameras, (1, 0.4, 2, 1), widths, strict=True)]
    images[2] = images[2].clamp_max(3000)
    images[0][40:70, 40:80] = torch.nan
    found = reconstruct(images, scene.cameras, scene.volume)
    assert_found(found.particles, true, 0.02)
    torch.testing.assert_close(found.widths, torch.tensor(widths), rtol=0.04, atol=0)


def test_particles_hidden_in_one_view_are_found(scene):
    true = scene.particles[0]
    images = [film(camera, true[25:] if k == 1 else true) for k, camera in enumerate(scene.cameras)]
    found = reconstruct(images, scene.cameras, scene.volume).particles
    assert score_particles(found, true[:25]).undetected <= 0.2
    assert_found(found, true, 0.02)


@pytest.mark.slow
def test_particles_lit_outside_the_volume_make_no_ghosts():
    scene = make_scene((192, 128, 128), 0.06, frames=1)
    volume, true = scene.volume.grown(-16), scene.particles[0]
    assert_found(reconstruct(scene.images[0], scene.cameras, volume).particles, true[volume.contains(true.positions)])


def test_given_image_settings_are_used(scene):
    given = ImageSettings(blob_width=0.7, intensity_scale=1500, noise=2, background=0)
    found = reconstruct(scene.images[0], scene.cameras, scene.volume, image_settings=given)
    assert found.exposure.scale == pytest.approx(1500) and found.widths.flatten().tolist() == pytest.approx([0.7] * 8)


@pytest.mark.slow
def test_past_the_density_limit_it_warns():
    scene = make_scene((128, 128, 300), 0.3, cameras=3, frames=1)
    with pytest.warns(QualityWarning) as caught:
        reconstruct(scene.images[0], scene.cameras, scene.volume, AdaptiveSettings(rounds=6, self_calibrate=False))
    assert any("too dense" in str(warning.message) for warning in caught)


def test_an_image_at_odds_with_its_calibration_is_refused(scene):
    with pytest.raises(InputError, match="camera 2 is calibrated for"):
        reconstruct([image[k % 2 :] for k, image in enumerate(scene.images[0])], scene.cameras, scene.volume)


@pytest.fixture(scope="module")
def small():
    return make_scene((64, 64, 48), 0.025, seed=8)


def test_a_camera_and_a_blob_model_of_ones_own(small):
    class Wrapped(Camera):
        def __init__(self, matrix):
            super().__init__()
            self.register_buffer("matrix", matrix.data)

        def project(self, points):
            seen = points @ self.matrix[:, :3].T + self.matrix[:, 3]
            return seen[..., :2] / seen[..., 2:]

    class Round(nn.Module):
        def forward(self, positions):
            return torch.full((4, len(positions), 2), 0.7), torch.ones(4, len(positions))

    found = reconstruct(small.images[0], [Wrapped(c.matrix) for c in small.cameras], small.volume, blobs=Round())
    assert_found(found.particles, small.particles[0], 0.03)
    assert found.widths.flatten().tolist() == pytest.approx([0.7] * 8)
