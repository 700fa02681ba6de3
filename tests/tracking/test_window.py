import pytest
import torch
from helpers import assert_found

from torchpiv import measure
from torchpiv.synthetic import make_scene


@pytest.mark.slow
def test_a_second_frame_rescues_one_that_is_too_dense_alone():
    scene = make_scene((128, 128, 256), 0.17, cameras=3, seed=7)
    stages = []
    dimmer = [0.5 * image for image in scene.images[1]]
    found = measure(
        scene.images[0],
        dimmer,
        scene.cameras,
        scene.volume,
        callback=lambda event: stages.append(event.stage),
    )
    assert "joint" in stages
    assert_found(found.first.particles, scene.particles[0], 0.02)
    pairs = found.flow.pairs
    moved = found.second.particles.positions[pairs.second] - found.first.particles.positions[pairs.first]
    torch.testing.assert_close(moved, pairs.displacements)
