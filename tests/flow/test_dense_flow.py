import numpy as np
import pytest
import torch
from helpers import F64, tensor, twins

from torchpiv import Particles, Volume, estimate_flow, read_flow
from torchpiv.flow import DenseSettings, splat
from torchpiv.flow.variational.costs import QuadraticCost
from torchpiv.flow.variational.windows import cell_sums, find_edges, window_taps
from torchpiv.synthetic import endpoint_error


def error_of(scene, settings):
    return endpoint_error(estimate_flow(*scene.particles, 1, scene.volume, settings).field, scene)


def test_the_dense_term_equals_its_definition_and_its_prox_solves_the_system():
    first, second, steps = (
        torch.rand(12, 11, 13, dtype=F64),
        torch.rand(12, 11, 13, dtype=F64),
        torch.randn(4, 3, 4, 3, dtype=F64),
    )
    torch.testing.assert_close(*twins(lambda: cell_sums(first, find_edges(second, 0.3), steps)))
    root, vector, x = torch.randn(3, 3, dtype=F64), torch.randn(3, dtype=F64), torch.randn(3, dtype=F64)
    found = QuadraticCost((root @ root.T).view(3, 3, 1, 1, 1), vector.view(3, 1, 1, 1)).prox(x.view(3, 1, 1, 1), 0.3)
    torch.testing.assert_close(
        found.flatten(), torch.linalg.solve(torch.eye(3) + 0.6 * root @ root.T, x + 0.6 * vector)
    )
    assert window_taps(13 / 4) == (0.125, 1, 1, 1, 0.125)


def test_a_splat_keeps_mass_and_centre():
    box = Volume([1, 2, 3], [9, 8, 7])
    values = splat(Particles(tensor([[4.3, 5.9, 3.2]]), tensor([2.0])), box, 0.5)
    assert values.count_nonzero() == 8
    torch.testing.assert_close((box.nodes(values.shape) * values[..., None]).sum((0, 1, 2)), tensor([8.6, 11.8, 6.4]))


@pytest.mark.slow
def test_dense_flow_from_particles_and_from_volumes_of_ones_own(cli, scene, tmp_path):
    assert error_of(scene, DenseSettings(voxel=1)) < 0.15
    for name, frame in zip("ab", scene.particles, strict=True):
        np.save(tmp_path / f"{name}.npy", splat(frame, scene.volume, 1))
    command = "flow", tmp_path / "a.npy", tmp_path / "b.npy", "--dt", 2, "--out", tmp_path / "out"
    assert "--method dense" in cli(*command)[1] and cli(*command, "--method", "dense")[0] == 0
    points = scene.particles[0].positions
    found = read_flow(tmp_path / "out/flow_0000.nc").at(points - scene.volume.min) * 2
    assert (found - scene.displacement(points, 0)).norm(dim=1).mean() < 0.15
