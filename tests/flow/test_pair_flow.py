import pytest
import torch
from helpers import F64, cloud, tensor, twins

from torchpiv import Particles, QualityWarning, Volume, estimate_flow
from torchpiv.analysis import divergence, velocity_gradient
from torchpiv.core import Pairs
from torchpiv.core.field import interpolate
from torchpiv.flow import PairEnergy, PairSettings, Prior
from torchpiv.flow.field import spline
from torchpiv.flow.field.fitting import fit_displacements
from torchpiv.flow.field.kriging import krige
from torchpiv.flow.field.likelihood import PriorSearch, log_density
from torchpiv.flow.field.preconditioner import Vecchia
from torchpiv.flow.pairing.matching import grow_pairs
from torchpiv.neighbors import nearest
from torchpiv.neighbors.blur import blur_
from torchpiv.synthetic import Turbulence, endpoint_error, make_scene

PRIOR = Prior(0.12, (0.05, 0.3, 1.0), (1e-3, 2e-3, 4e-3))


def dense(prior, a, b):
    return prior.covariance(a[:, None] - b).transpose(1, 2).reshape(3 * len(a), 3 * len(b))


def gram(prior, points):
    return dense(prior, points, points) + tensor(prior.noise).repeat(len(points)).diag()


def sample(prior, points):
    return (torch.linalg.cholesky(gram(prior, points)) @ torch.randn(3 * len(points), dtype=F64)).view(-1, 3)


def test_the_prior_is_divergence_free_until_it_is_switched_off():
    offset = tensor([0.1, -0.05, 0.2])
    slopes = torch.autograd.functional.jacobian(PRIOR.covariance, offset)
    assert slopes.abs().max() > 1 and slopes.diagonal(dim1=0, dim2=2).sum(1).abs().max() < 1e-12
    free = Prior(0.12, (1.0,), (0, 0, 0), compressibility=1).covariance(offset)
    torch.testing.assert_close(free, free[0, 0] * torch.eye(3, dtype=F64))


@pytest.mark.parametrize("compressibility", [0, 0.4])
def test_kriging_equals_its_definition_and_the_dense_formula(compressibility):
    prior = Prior(PRIOR.length, PRIOR.variances, PRIOR.noise, compressibility)
    points, values, queries = cloud(9), torch.randn(9, 3, dtype=F64), cloud(21)
    neighbours = nearest(queries, points, 11)[0]
    fused, plain = twins(lambda: krige(prior, queries, neighbours, points, values, weights=True))
    torch.testing.assert_close(fused, plain, atol=1e-6, rtol=1e-6)
    expected = dense(prior, queries, points) @ torch.linalg.solve(gram(prior, points), values.flatten())
    torch.testing.assert_close(plain.mean.flatten(), expected)


def test_the_error_density_is_scipys():
    from scipy.stats import multivariate_t

    root, errors = torch.randn(3, 3, dtype=F64), torch.randn(5, 3, dtype=F64)
    expected = multivariate_t(shape=0.6 * (root @ root.T).numpy(), df=5).logpdf(errors.numpy())
    torch.testing.assert_close(log_density(errors, root @ root.T), tensor(expected))


def test_spline_operators_are_adjoint_and_equal_their_definitions():
    grid, points = torch.randn(7, 6, 19, 4, dtype=F64, requires_grad=True), 1 + cloud(40) * tensor([4, 3, 16])
    vectors, taps = torch.randn(40, 3, dtype=F64), (0.1, 0.5, 1.0, 0.5, 0.1)

    def results():
        velocity = spline.evaluate(grid, points)
        pulled = torch.autograd.grad(velocity, grid, vectors)[0]
        return (
            velocity,
            spline.scatter(vectors, points, (7, 6, 19)),
            pulled,
            blur_(grid.detach().clone(), taps),
        )

    fused, plain = twins(results)
    torch.testing.assert_close(fused, plain)
    torch.testing.assert_close((fused[0] * vectors).sum(), (grid * fused[1]).sum())


def test_a_vector_potential_has_no_divergence():
    grid = torch.randn(6, 6, 6, 4, dtype=F64) * tensor([1, 1, 1, 0])
    slopes = torch.autograd.functional.jacobian(lambda x: spline.evaluate(grid, x[None])[0], 1 + cloud(1, 3)[0])
    assert slopes.abs().max() > 0.05 and slopes.trace().abs() < 1e-12


def test_the_preconditioner_inverts_a_small_system_and_the_twins_agree():
    points, x = cloud(20), torch.randn(20, 3, dtype=F64)
    for result in twins(lambda: Vecchia(PRIOR, points)((gram(PRIOR, points) @ x.flatten()).view(-1, 3))):
        torch.testing.assert_close(result, x, atol=1e-4, rtol=0)


def test_the_pair_energys_gradient_matches_finite_differences():
    energy = PairEnergy(PRIOR, cloud(4), torch.randn(4, 3, dtype=F64), Volume([0] * 3, [1] * 3))
    assert torch.autograd.gradcheck(energy, torch.randn(4, 3, dtype=F64, requires_grad=True))


def test_the_fit_equals_the_dense_posterior():
    points, queries = cloud(700), cloud(200)
    values = sample(PRIOR, points)
    mean = values.mean(0)
    expected = dense(PRIOR, queries, points) @ torch.linalg.solve(gram(PRIOR, points), (values - mean).flatten())
    local = krige(PRIOR, queries, nearest(queries, points, 30)[0], points, values)
    uncertainty = local.covariance.diagonal(dim1=1, dim2=2).mean().sqrt()
    found = fit_displacements(PRIOR, points, values, queries)
    assert (found - mean - expected.view(-1, 3)).std() < uncertainty / 5


@pytest.mark.slow
@pytest.mark.parametrize("mean", [(1, 0, 0), (25, -12, 8)])
def test_motion_beyond_the_spacing_is_paired_with_honest_uncertainty(mean, device):
    scene = make_scene((224, 192, 160), 0.08, cameras=2, velocity=Turbulence(2.0, mean=mean, seed=4))
    first, second = (Particles(f.positions[torch.randperm(len(f))]).to(device) for f in scene.particles)
    flow = estimate_flow(first, second, 1, scene.volume)
    pairs, field = flow.pairs.to("cpu"), flow.field.to("cpu")
    assert torch.equal(
        pairs.displacements, (second.positions[flow.pairs.second] - first.positions[flow.pairs.first]).cpu()
    )
    assert len(pairs) > 0.7 * len(first)
    assert ((pairs.displacements - scene.displacement(pairs.positions)).norm(dim=1) < 0.2).double().mean() > 0.995
    points = (cloud(3000) - 0.5) * scene.volume.size * 0.8
    errors = field.at(points) - scene.displacement(points)
    assert 0.9 < (errors.abs() < 2 * interpolate(field.std, field.volume, points)).double().mean() < 0.99
    assert flow.held_out_error == pytest.approx(float(errors.norm(dim=1).mean()), rel=0.3)
    assert divergence(field).std() < 0.15 * velocity_gradient(field).std()


@pytest.mark.slow
def test_noise_is_estimated_and_ghosts_are_left_out():
    scene = make_scene((192, 160, 128), 0.08, cameras=2, seed=5)
    noise = tensor([0.02, 0.02, 0.2])
    first, second = (
        Particles(
            torch.cat([f.positions + noise * torch.randn_like(f.positions), (cloud(800) - 0.5) * scene.volume.size])
        )
        for f in scene.particles
    )
    flow = estimate_flow(first, second, 1, scene.volume)
    assert (flow.pairs.first >= len(scene.particles[0])).sum() < 15
    assert flow.estimated["displacement_noise"][2] == pytest.approx(0.2 * 2**0.5, rel=0.2)
    assert endpoint_error(flow.field, scene) < 0.15


@pytest.mark.slow
def test_compressible_flow_needs_the_constraint_switched_off():
    first = cloud(1500, 2) - 1
    frames = Particles(first), Particles(first * (1 + 0.02 * torch.cos(2 * first)))
    errors = [estimate_flow(*frames, settings=PairSettings(compressibility=c)).held_out_error for c in (0, 1)]
    assert errors[1] < errors[0] / 5


def test_forty_particles_in_exactly_uniform_motion():
    first, shift = cloud(40), tensor([0.01, 0.02, -0.03])
    field = estimate_flow(Particles(first), Particles(first + shift), 0.1).field
    torch.testing.assert_close(field.velocity, (shift * 10).float().expand_as(field.velocity), atol=1e-4, rtol=0)


def test_max_displacement_is_respected():
    first = cloud(500)
    with pytest.warns(QualityWarning, match="no particles could be paired"):
        estimate_flow(Particles(first), Particles(first + 0.05), settings=PairSettings(max_displacement=0.06))


@pytest.mark.slow
@pytest.mark.parametrize("count", [5, 60, 3000])
def test_unrelated_frames_give_a_warning_and_no_support(count):
    with pytest.warns(QualityWarning, match="unrelated"):
        field = estimate_flow(Particles(cloud(count)), Particles(cloud(count))).field
    assert not field.support.any() and field.std.min() > 0.1


def test_the_stated_deviations_hold_for_a_smooth_flow_with_exact_pairs():
    def beltrami(points):
        return 0.01 * ((3 * points).roll(1, 1).sin() + (3 * points).roll(2, 1).cos())

    middles, cube = torch.rand(300, 3, dtype=torch.float64), Volume([0, 0, 0], [1, 1, 1])
    field = estimate_flow(*(Particles(middles + lead * beltrami(middles)) for lead in (-0.5, 0.5)), 1, cube).field
    errors = field.velocity.view(-1, 3) - beltrami(cube.nodes(field.shape).view(-1, 3))
    assert 0.85 < (errors.abs() < 2 * field.std.view(-1, 3)).double().mean() < 0.999


def test_pairs_grow_from_one_end_of_a_long_channel_for_as_many_passes_as_that_takes():
    first = torch.rand(1600, 3, dtype=F64) * tensor([2000, 30, 30])
    second = first + 8 * torch.sin(first[:, :1] / 25 + tensor([0, 2, 4])) + 0.02 * torch.randn_like(first)
    known, passes = (first[:, 0] < 120).nonzero()[:, 0], []
    seeds = Pairs.between(first, second, known, known)
    pairs = grow_pairs(first, second, seeds, PriorSearch(1.0, None, None), callback=passes.append)[0]
    assert len(passes) > 40 and (pairs.first == pairs.second).sum() > 0.99 * len(first)
