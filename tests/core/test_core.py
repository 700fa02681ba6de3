import pytest
import torch
from helpers import cloud, tensor

from torchpiv import FlowField, InputError, Particles, Volume

BOX = Volume([-1, 0, 2], [3, 2, 3], "mm")
GRADIENT = tensor([[0.1, 0.2, 0.0], [-0.2, 0.0, 0.1], [0.0, 0.05, -0.1]])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Volume([0, 0, 0], [1, 0, 1]), "below its max"),
        (lambda: Volume([0, 0], [1, 1]), r"shape \(3\)"),
        (lambda: Particles(torch.zeros(4, 2)), r"shape \(N, 3\)"),
        (lambda: Particles(torch.zeros(4, 3), torch.zeros(3)), "intensities"),
        (lambda: Particles(torch.full((1, 3), torch.nan)), "NaN"),
        (lambda: Particles(torch.zeros(1, 3).expand(30_000_000, 3)), "over the limit"),
        (lambda: FlowField(torch.zeros(1, 2, 2, 3), BOX), "at least 2 nodes"),
        (lambda: FlowField(torch.zeros(2, 2, 2, 3), BOX, dt=0), "dt"),
        (lambda: BOX.grid_shape(1e-4), "over the limit"),
    ],
)
def test_bad_values_are_named(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


def test_a_linear_field_is_interpolated_exactly():
    field = FlowField(BOX.nodes((5, 4, 3)) @ GRADIENT.T, BOX)
    points = BOX.min + cloud(50) * BOX.size
    torch.testing.assert_close(field.at(points), points @ GRADIENT.T)


@pytest.mark.parametrize("anchor", [0.0, 0.5])
def test_carry_honours_the_anchor_both_ways(anchor):
    box = Volume([-9] * 3, [9] * 3)
    field = FlowField(box.nodes((3, 3, 3)) @ GRADIENT.T, box, dt=0.5, anchor=anchor)
    points = cloud(20)
    step = 0.5 * GRADIENT
    expected = points + points @ (torch.linalg.inv(torch.eye(3) - anchor * step) @ step).T
    torch.testing.assert_close(field.carry(points), expected, atol=1e-6, rtol=0)
    torch.testing.assert_close(field.carry(expected, backwards=True), points, atol=1e-6, rtol=0)
