"""The other tests may run on one thread, where kernels do not go through numba's pool."""

import pytest
import torch
from helpers import assert_found

from torchpiv import measure
from torchpiv.kernels.runtime import threads
from torchpiv.synthetic import make_scene


@pytest.mark.slow
def test_two_threads_measure_what_one_does():
    scene, found = make_scene((64, 64, 48), 0.025, seed=8), []
    for count in (2, 1):
        torch.set_num_threads(count)
        if threads() < count:
            pytest.skip("there is only one core")
        found.append(measure(*scene.images, scene.cameras, scene.volume))
    assert_found(found[0].first.particles, found[1].first.particles, 0, 0.001)
    points = scene.particles[0].positions
    assert (found[0].field.at(points) - found[1].field.at(points)).norm(dim=1).mean() < 0.005
