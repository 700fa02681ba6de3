"""The spacing of clouds of known density, and what rests on it."""

import math

import pytest
import torch
from helpers import F64, cloud, tensor, twins

from torchpiv import Particles, Volume, estimate_flow
from torchpiv.neighbors.spacing import typical_spacing
from torchpiv.synthetic import Turbulence

HALF = math.sqrt(0.5)
TURN = tensor([[HALF, 0, HALF], [0, 1, 0], [-HALF, 0, HALF]])  # 45 degrees about y


def filled(*size):
    """Random points of spacing 1 in a box. An edge of 0 makes it a sheet."""
    return cloud(math.prod(edge or 1 for edge in size), tensor(size))


def jet():
    points = filled(120, 16, 16)
    return points[(points[:, 1:] - 8).norm(dim=1) < 8]


CLOUDS = {
    "box": lambda: filled(40, 30, 20),
    "slab": lambda: filled(60, 60, 6),
    "jet": jet,
    "two clouds": lambda: torch.cat([filled(20, 20, 20), filled(20, 20, 20) + 300]),
    "sheet": lambda: filled(100, 80, 0),
    "outliers": lambda: torch.cat([filled(20, 20, 20), cloud(200, 1e4)]),
    "placeholders": lambda: torch.cat([filled(20, 20, 20), torch.zeros(9000, 3, dtype=F64)]),
}


@pytest.mark.parametrize("name", CLOUDS)
def test_the_spacing_is_right_in_any_outline_orientation_and_unit(name):
    points = CLOUDS[name]()
    spacing = typical_spacing(points)
    assert spacing == pytest.approx(1, abs=0.04)
    assert typical_spacing(1e-3 * points @ TURN.T + 7) == pytest.approx(1e-3 * spacing, rel=1e-6)


def test_the_spacing_is_the_same_on_both_paths_and_draws_no_random_numbers(device):
    points = filled(20, 15, 10).to(device).requires_grad_()
    state = torch.get_rng_state()
    fused, plain = twins(lambda: typical_spacing(points))
    assert fused == pytest.approx(plain)
    assert torch.equal(state, torch.get_rng_state())


def test_too_few_points_have_no_spacing():
    assert [typical_spacing(torch.ones(count, 3)) for count in (0, 1, 2, 50)] == [0, 0, 0, 0]
    assert 2 <= typical_spacing(tensor([[0, 0, 0], [0, 2, 0]])) < 3


def test_a_turned_slab_has_the_spacing_the_support_and_the_error_of_an_upright_one():
    size = tensor([240, 100, 40])
    flow = Turbulence(seed=2)
    middles = (cloud(1900) - 0.5) * size
    ends = [middles + share * flow(middles) + 0.02 * torch.randn_like(middles) for share in (-0.5, 0.5)]

    def measured(turn):
        """The spacing, the share of support inside the slab, its reach outside, and the error where it is set."""
        half = turn.abs() @ (size / 2 + tensor([0, 0, 30]))
        estimate = estimate_flow(*(Particles(points @ turn.T) for points in ends), volume=Volume(-half, half))
        field = estimate.field
        nodes = field.volume.nodes(field.support.shape).view(-1, 3) @ turn
        beyond = (nodes.abs() - size / 2).amax(1)
        supported = field.support.flatten()
        # Only the upright volume ends at the slab's rim, so the support is judged across the faces.
        judged = supported & (nodes[:, 0].abs() < size[0] / 2)
        errors = field.velocity.reshape(-1, 3)[judged].double() @ turn - flow(nodes[judged])
        return {
            "spacing": estimate.estimated["pair_spacing"],
            "covered": float(supported[beyond < 0].double().mean()),
            "reach": float(beyond[judged].quantile(0.99)),
            "error": float(errors.norm(dim=1).mean()),
        }

    upright = measured(torch.eye(3, dtype=F64))
    turned = measured(TURN)
    assert turned["spacing"] == pytest.approx(float(size.prod() / 1900) ** (1 / 3), rel=0.06)
    assert turned["spacing"] == pytest.approx(upright["spacing"], rel=0.01)
    assert turned["covered"] > 0.99
    assert turned["reach"] == pytest.approx(upright["reach"], rel=0.1)
    assert turned["error"] == pytest.approx(upright["error"], rel=0.1)
