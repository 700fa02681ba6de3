import pytest
import torch
from helpers import rig_of, tensor, twins

from torchpiv import Volume, reconstruct
from torchpiv.reconstruction import MARTSettings
from torchpiv.reconstruction.paper.mart import line_curves, update_, volume_peaks
from torchpiv.synthetic import make_scene, score_particles


@pytest.fixture(scope="module")
def small():
    return make_scene((64, 64, 48), 0.025, seed=8)


def test_the_fused_mart_step_equals_its_definition(small):
    rig, start = rig_of(small), torch.rand(20, 17, 21) * (torch.rand(20, 17, 21) > 0.3)
    image = torch.rand(rig.shapes[0])[:, :-25].contiguous()
    image[30:40] = torch.nan

    def result():
        update_(voxels := start.clone(), line_curves(rig, 0, start.shape), image)
        return voxels

    torch.testing.assert_close(*twins(result), atol=2e-4, rtol=5e-3)


def test_volume_peaks_are_exact_for_a_paraboloid():
    box, top = Volume([0, 0, 0], [12, 14, 16]), tensor([5.3, 8.6, 7.1])
    found = volume_peaks(50 - (box.nodes((7, 8, 9)) - top).square() @ tensor([1, 2, 0.5]), box, 0)
    torch.testing.assert_close(found.positions, top[None])


def test_mart_finds_the_particles(scene):
    found = reconstruct(scene.images[0], scene.cameras, scene.volume, MARTSettings())
    true = scene.particles[0]
    score = score_particles(
        found.particles, true[scene.volume.grown(-1).contains(true.positions)]
    )  # a face has no peaks
    assert score.undetected < 0.03 and score.position_error < 0.25, score
    assert score_particles(found.particles, true).ghosts < 0.03
    assert found.voxels.ndim == 3
