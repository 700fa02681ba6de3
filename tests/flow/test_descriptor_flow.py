import inspect
import math

import pytest
import torch
from helpers import F64, cloud, tensor, twins

from torchpiv import Particles, QualityWarning, Volume, estimate_flow
from torchpiv.flow import NCC, SSD, Descriptor, DescriptorCost, DescriptorSettings, QuadraticRegularizer
from torchpiv.flow.variational.costs import LinearCost, QuadraticCost
from torchpiv.flow.variational.solvers import WarpSolver
from torchpiv.kernels import primal_dual
from torchpiv.optim import ChambollePock, Composite
from torchpiv.synthetic import degrade, endpoint_error, make_scene


def frames(count, size):
    first = Particles(cloud(count, size), 0.3 + torch.rand(count, dtype=F64))
    return first, Particles(first.positions + 0.4 * torch.randn(count, 3, dtype=F64), first.intensities)


def test_the_layouts_are_the_papers():
    layered = Descriptor.layered()
    radii, counts = layered.vertices.norm(dim=1).round(decimals=3).unique(return_counts=True)
    assert radii.tolist() == [0, 1, 2.205, 3.484, 5.503, 8.693] and counts.tolist() == [1, 12, 42, 92, 92, 92]
    assert float(torch.pdist(layered.vertices[1:13]).min()) == pytest.approx(1.052, abs=1e-3)
    assert float(torch.pdist(layered.vertices[13:55]).min()) == pytest.approx(1.205, abs=1e-3)
    assert (layered.k, len(Descriptor.regular().vertices), Descriptor.regular().k) == (5, 257, 8)


def test_one_particle_is_splatted_as_the_paper_says():
    descriptor, offset = Descriptor.layered(), tensor([3.1, -2.0, 4.4])
    particles = Particles(torch.stack([2 * offset + 1, tensor([23, 1, 1])]), tensor([0.7, 9]))
    distances, near = (descriptor.vertices - offset).norm(dim=1).topk(5, largest=False)
    weights = torch.exp(-descriptor.vertices.norm(dim=1) / 10)
    expected = torch.zeros(331, dtype=F64)
    expected[near] = 0.7 * torch.exp(-distances / 2) / torch.exp(-distances / 2).sum() * weights[near] / weights.sum()
    torch.testing.assert_close(descriptor(tensor([[1, 1, 1]]), particles, voxel=2)[0], expected)


def test_the_descriptors_gradient_matches_finite_differences():
    descriptor = Descriptor.layered()
    inputs = [t.requires_grad_() for t in (cloud(2, 10), cloud(5, 10), torch.rand(5, dtype=F64))]
    assert torch.autograd.gradcheck(lambda x, p, c: descriptor(x, Particles(p, c)), inputs, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("similarity", [SSD(), NCC()])
@pytest.mark.parametrize(("layout", "probe"), [("layered", 0), ("layered", 0.6), ("regular", 0), ("own", 0)])
def test_the_fused_cost_equals_its_definition(similarity, layout, probe):
    descriptor = Descriptor(cloud(30, 12) - 6, 3, 8.0) if layout == "own" else getattr(Descriptor, layout)()
    cost, (first, second), centres = (
        DescriptorCost(descriptor, similarity),
        frames(110, 60),
        cloud(400, 90) - 15,
    )
    centres = torch.cat([centres, Volume([0, 0, 0], [9, 9, 60]).nodes((3, 2, 15)).view(-1, 3)])  # neighbours too
    fused, plain = twins(lambda: cost.linearize(centres, first, second, 1.2, probe))
    assert (plain[0] == 0).any() and (plain[0] != 0).sum() > 100  # empty descriptors too
    torch.testing.assert_close(fused, plain, atol=1e-7 * float(plain[1].abs().max()), rtol=1e-6)


def test_the_regularizers_adjoint_and_norm():
    regularizer, x = QuadraticRegularizer(), torch.randn(3, 5, 4, 6, dtype=F64)
    y = torch.randn(10, 5, 4, 6, dtype=F64)
    torch.testing.assert_close((regularizer.operator(x) * y).sum(), (x * regularizer.adjoint(y, x)).sum())
    assert Composite.norm(regularizer, x) / 1.05 <= regularizer.norm(x)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize(
    ("solver", "alpha"), [("primal-dual", 0), ("primal-dual", 3), ("primal-dual", math.inf), ("fista", 3)]
)
@pytest.mark.parametrize("parts", [1, 2, 7])
def test_the_fused_solver_steps_equal_their_definitions(solver, alpha, quadratic, parts, monkeypatch):
    def launch(kernel):  # the parts in turn, last first, as on a machine with so many cores
        body = inspect.getclosurevars(kernel).nonlocals["kernel"]
        return lambda *args: [body(part, parts, *args) for part in reversed(range(parts))]

    monkeypatch.setattr(primal_dual, "threads", lambda: parts)
    for name in ("_sweep", "_seams", "_ascend"):
        monkeypatch.setattr(primal_dual, name, launch(getattr(primal_dual, name)))
    x, slope, *root = torch.randn(5, 3, 5, 4, 11, dtype=F64)
    matrix = sum(row[:, None] * row for row in root)
    cost = QuadraticCost(matrix, slope) if quadratic else LinearCost(slope, x.clone(), 0.5)

    def results():
        warp = WarpSolver(x.clone(), DescriptorSettings(alpha=alpha, solver=solver))
        warp.minimize(cost, 6)
        return warp.v, warp.multiplier

    fused, plain = twins(results)
    assert not torch.equal(fused[0], x)
    torch.testing.assert_close(fused, plain)


def test_the_hard_constraint_solves_the_stokes_system():
    regularizer, target = QuadraticRegularizer(), torch.randn(3, 3, 4, 3, dtype=F64)
    matrix = torch.autograd.functional.jacobian(regularizer.operator, target).view(10, 36, 108)
    gradient, divergence = matrix[:9].flatten(0, 1), matrix[9][matrix[9].any(1)]
    system = torch.block_diag(torch.eye(108) + gradient.T @ gradient, torch.zeros(12, 12))
    system[108:, :108], system[:108, 108:] = divergence, divergence.T
    expected = torch.linalg.solve(system, torch.cat([target.flatten(), torch.zeros(12)]))
    x = torch.zeros_like(target)
    optimizer = ChambollePock([x], regularizer, lambda v, t: (v + t * target) / (1 + t))
    optimizer.minimize(steps=600)
    torch.testing.assert_close(torch.cat([x.flatten(), optimizer.state[x]["dual"][9, 1:, 1:, 1:].flatten()]), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "size"), [(40, 0.01), (2000, 500.0)])
def test_radii_follow_the_density(count, size):
    first, spacing = Particles(cloud(count, size)), size / count ** (1 / 3)
    shift = tensor([0.05, -0.1, 0.15]) * spacing
    field = estimate_flow(first, Particles(first.positions + shift), 0.5, settings=DescriptorSettings()).field
    assert field.anchor == 0
    assert (field.at(first.positions) * 0.5 - shift).norm(dim=1).mean() < 0.05 * shift.norm()


@pytest.mark.slow
def test_turbulence_is_recovered_without_divergence(scene, device):
    first, second = (frame.to(device) for frame in scene.particles)
    field = estimate_flow(first, second, 1, scene.volume, DescriptorSettings(voxel=1)).field
    assert endpoint_error(field, scene) < 0.13
    cells = field.velocity.cpu() / (scene.volume.size / (torch.tensor(field.shape) - 1))
    parts = QuadraticRegularizer().operator(cells.movedim(3, 0))
    assert parts[9].std() < 0.05 * parts[:9].std()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchpiv.QualityWarning")
def test_lambda_falls_among_ghosts_and_idle_warps_are_left_out():
    scene = make_scene((80, 80, 80), 0.025, cameras=2, seed=2)

    def solved(frames, **options):
        events, settings = [], DescriptorSettings(voxel=1, **{"weight": 2} | options)
        field = estimate_flow(*frames, 1, scene.volume, settings, callback=events.append).field
        return endpoint_error(field, scene), len(events)

    (error, warps), (full_error, all_warps) = solved(scene.particles), solved(scene.particles, every_warp=True)
    assert warps < 0.7 * all_warps and error < 1.05 * full_error
    ghostly = [degrade(frame, scene.volume, 1.2, 0.2, 0.15) for frame in scene.particles]
    error = solved(ghostly)[0]
    assert error < 0.7 * solved(ghostly, fixed_weight=True)[0]
    assert error < 1.3 * solved(ghostly, fixed_weight=True, weight=0.12)[0]  # about the best for these ghosts


def test_unrelated_frames_warn():
    with pytest.warns(QualityWarning, match="unrelated"):
        estimate_flow(
            Particles(cloud(200)),
            Particles(cloud(200)),
            1,
            Volume([0] * 3, [1] * 3),
            DescriptorSettings(levels=2),
        )
