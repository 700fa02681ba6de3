import numpy as np
import torch
from helpers import tensor

from torchpiv import FlowField, Volume
from torchpiv.analysis import FlowStatistics, divergence, q_criterion, vorticity

BOX = Volume([0, 1, 2], [4, 3, 3])


def test_derivatives_of_a_linear_field():
    rotation = tensor([[0, -3, 2], [3, 0, -1], [-2, 1, 0]])
    field = FlowField(BOX.nodes((5, 4, 3)) @ (rotation + tensor([1, 2, 4]).diag()).T, BOX)
    torch.testing.assert_close(vorticity(field), tensor([2, 4, 6]).expand(5, 4, 3, 3))
    torch.testing.assert_close(divergence(field), tensor(7).expand(5, 4, 3))
    torch.testing.assert_close(q_criterion(field), tensor((28 - 21) / 2).expand(5, 4, 3))


def test_statistics_equal_numpys_and_skip_unsupported_fields():
    velocities, statistics = torch.randn(9, 2, 2, 2, 3), FlowStatistics()
    for velocity in velocities:
        statistics.add(FlowField(velocity, BOX))
    statistics.add(FlowField(torch.ones(3, 3, 3, 3) * 99, BOX, support=torch.zeros(3, 3, 3, dtype=torch.bool)))
    torch.testing.assert_close(statistics.mean.velocity, velocities.mean(0))
    expected = np.cov(velocities[:, 1, 0, 1].T, bias=True)[[0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]]
    np.testing.assert_allclose(statistics.reynolds_stresses[1, 0, 1], expected, atol=1e-6)
