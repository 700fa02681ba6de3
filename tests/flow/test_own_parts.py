"""The paper's baselines, swapped parts, gradients through the solver, and TensorBoard."""

import numpy as np
import pytest
import torch
from helpers import F64, cloud, tensor
from torch import nn

from torchpiv import InputError, Particles, Volume, estimate_flow
from torchpiv.flow import DescriptorSettings, LearnedSimilarity
from torchpiv.optim import Composite
from torchpiv.synthetic import endpoint_error, make_scene


@pytest.fixture(scope="module")
def small():
    return make_scene((64, 64, 48), 0.025, seed=8)


def error_of(scene, settings):
    return endpoint_error(estimate_flow(*scene.particles, 1, scene.volume, settings).field, scene)


class Cauchy(nn.Module):
    strength = 5.0

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(tensor(300.0))

    def forward(self, first, second):
        return (self.scale * (first - second)).square().sum(1).log1p()


@pytest.mark.slow
def test_a_similarity_from_outside_the_package(small):
    assert error_of(small, DescriptorSettings(voxel=1, levels=3, similarity=Cauchy())) < 0.2


@pytest.mark.slow
def test_the_gradient_through_the_solver_matches_finite_differences():
    similarity, volume, start = Cauchy(), Volume([0, 0, 0], [16, 16, 12]), cloud(5, 12)
    cotangent, direction = torch.randn(5, 5, 4, 3, dtype=F64), torch.randn(5, 3, dtype=F64)
    weight, move, brighter = (tensor(value).requires_grad_() for value in (0.1, 0.0, 1.0))

    def loss():
        second = Particles(start + 0.3 + move * direction, torch.cat([brighter[None], torch.ones(4)]))
        few = {"voxel": 1, "levels": 2, "warps": 2, "iterations": 3}
        settings = DescriptorSettings(**few, weight=weight, similarity=similarity, differentiable=True)
        return (estimate_flow(Particles(start), second, 1, volume, settings).field.velocity * cotangent).sum()

    leaves = similarity.scale, weight, move, brighter
    for leaf, gradient in zip(leaves, torch.autograd.grad(loss(), leaves), strict=True):
        values = []
        for step in (1e-6, -2e-6, 1e-6):
            leaf.data += step
            values.append(loss().item())
        assert gradient.abs() > 1e-6 and gradient.item() == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-3)


class Variation(Composite):
    def operator(self, x):
        return torch.cat([x.diff(dim=axis).flatten() for axis in (1, 2, 3)])

    def dual_prox(self, y, step):
        return y.clamp(-0.05, 0.05)


class Membrane(nn.Module):
    def forward(self, x):
        return sum(x.diff(dim=axis).square().sum() for axis in (1, 2, 3)) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"similarity": "ncc"},
        {"similarity": "learned"},
        {"descriptor": "regular"},
        {"descriptor": (4 * torch.cartesian_prod(*[torch.arange(-2.0, 3)] * 3)).tolist(), "weight": 0.3},
        {"linearization": "six-point"},
        {"alpha": 0},
        {"alpha": 4},
        {"alpha": 4, "solver": "fista"},
        {"regularizer": Variation()},
        {"regularizer": Membrane(), "solver": "fista"},
    ],
    ids=lambda options: "-".join(
        f"{key}={value if isinstance(value, str | int) else 'own'}" for key, value in options.items()
    ),
)
def test_every_variant_recovers_the_flow(small, options):
    speed = float(small.displacement(small.particles[0].positions).norm(dim=1).mean())
    assert error_of(small, DescriptorSettings(voxel=1, levels=4, **options)) < 0.25 * speed


def test_weights_round_trip_and_pickles_are_refused(tmp_path):
    model, batch = LearnedSimilarity(8), torch.rand(2, 5, 331) / 300
    model.save(tmp_path / "a.npz")
    assert torch.equal(LearnedSimilarity.load(tmp_path / "a.npz")(*batch), model(*batch))
    np.savez(tmp_path / "b.npz", embedding=np.array([{"any": "object"}]), format_version=1)
    with pytest.raises(InputError, match="pickle"):
        LearnedSimilarity.load(tmp_path / "b.npz")
