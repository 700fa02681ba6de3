import math

import pytest
import torch
from flows import CUBE, beltrami

from torchpiv import Volume, use_backend
from torchpiv.flow import Prior
from torchpiv.fluid import FourierBox, WindowEnergy
from torchpiv.fluid.energies import Samples
from torchpiv.fluid.forecast import forecast
from torchpiv.fluid.spectra import layered, mode_variances


@pytest.fixture(scope="module")
def box():
    return FourierBox(Volume([0, 0, 0], [1, 0.5, 0.75]), 0.25, torch.float64)


def random_modes(box, *shape):
    return torch.randn(*shape, len(box.wavenumbers), dtype=torch.complex128) * 0.02 / (1 + box.wavenumbers**4)


def points_in(box, count):
    return box.volume.size * torch.rand(count, 3, dtype=torch.float64)


def whole(box, viscosity, drift=(0, 0, 0), forces=()):
    ones = torch.ones(3, len(box.wavenumbers), dtype=torch.float64)
    mask = torch.ones(box.shape, dtype=torch.float64)
    return WindowEnergy(box, ones, mask, viscosity, mask.new_tensor(drift), forces)


def test_grids_and_points_hold_the_sum_of_the_waves(box):
    amplitudes, points = random_modes(box) * (box.wavenumbers < 0.8), points_in(box, 20)
    grid = box.synthesize(amplitudes)

    def summed(points):
        return 2 * (torch.exp(1j * (box.cells(points) @ box.waves)) @ amplitudes).real

    torch.testing.assert_close(box.analyse(grid), amplitudes)
    torch.testing.assert_close(box.resampled(grid, (4, 3, 5)), summed(box.volume.nodes((4, 3, 5))))
    assert (box.stencil(points).sample(grid) - summed(points)).abs().max() < 1e-3 * grid.abs().max()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_fused_stencil_equals_torchs_and_spreading_is_its_adjoint(box, dtype):
    stencil = FourierBox(box.volume, box.cell, dtype).stencil(points_in(box, 300))
    grid, values = torch.randn(box.shape, dtype=dtype), torch.randn(300, dtype=dtype)
    read, spread = stencil.sample(grid), stencil.spread(values)
    with use_backend("torch"):
        torch.testing.assert_close((stencil.sample(grid), stencil.spread(values)), (read, spread))
    assert float(read @ values) == pytest.approx(float((spread * grid).sum()), abs=1e-3)


def test_every_terms_gradient_matches_finite_differences(box):
    def samples():
        return Samples(box.stencil(points_in(box, 30)), torch.randn(3, 30).double(), 0.1 + torch.rand(3, 30).double())

    mask, variances = torch.rand(box.shape).double(), 0.1 + torch.rand(3, len(box.wavenumbers)).double()
    energy = WindowEnergy(box, variances, mask, 0.1, mask.new_tensor([0.3, -1, 0]), list(random_modes(box, 3, 3)))
    energy.samples, energy.no_slip = [(samples(), samples()) for _ in range(3)], samples()
    energy.weights = {"poisson": 2.0, "transport": 3.0}
    state, way = ([random_modes(box, 3, 3), torch.randn(3, 2, 3).double()] for _ in range(2))
    ahead, behind = (energy.terms(*(x + h * d for x, d in zip(state, way, strict=True))) for h in (1e-6, -1e-6))
    leaves = [x.clone().requires_grad_() for x in state]
    terms = energy.terms(*leaves)
    assert set(terms) == {"velocity", "stress", "prior", "no slip", "poisson", "transport"}
    for name, term in terms.items():
        slopes = torch.autograd.grad(term, leaves, retain_graph=True, materialize_grads=True)
        along = sum(float((slope.conj() * d).real.sum()) for slope, d in zip(slopes, way, strict=True))
        assert along == pytest.approx(float(ahead[name] - behind[name]) / 2e-6, rel=1e-5), name
    torch.testing.assert_close(energy.differentiate_(*state), {name: term.detach() for name, term in terms.items()})
    torch.testing.assert_close(tuple(state), torch.autograd.grad(energy(*leaves), leaves))


def test_a_periodic_beltrami_flow_has_no_residual_and_is_forecast():
    box, dt, viscosity, drift = FourierBox(CUBE, 0.25, torch.float64), 0.05, 0.1, (0.3, 0, -0.2)
    velocity, pressure = beltrami(viscosity, 4 * math.pi / (box.shape[0] * box.cell), drift)
    nodes, speed = torch.stack(torch.meshgrid(*box.lines(), indexing="ij"), -1), box.cell / dt

    def modes(frame):
        own = torch.stack([box.analyse(x) for x in velocity(nodes, frame * dt).unbind(-1)]) / speed
        slope = 1j * box.wavenumbers * box.analyse(pressure(nodes, frame * dt)) / speed**2
        return torch.cat([slope[None], (box.axes[1:] * own).sum(1)])

    def residuals(energy, *frames):
        inertia = [energy.inertia(0, energy.synthesis(x, means).velocity) for x in frames]
        return energy.poisson(frames[0], inertia[0]), energy.transport(frames[0], inertia[0], frames[1], inertia[1])

    means = torch.zeros(2, 3, dtype=torch.float64)
    energy = whole(box, viscosity * dt / box.cell**2, [x / speed for x in drift])
    right, wrong = residuals(energy, modes(0), modes(1)), residuals(energy, 1.1 * modes(0), modes(1))
    assert right[0] < 1e-12 * wrong[0] and right[1] < 1e-6 * wrong[1]
    torch.testing.assert_close(forecast(energy, modes(0), means, 0, 1)[1:], modes(1)[1:], atol=1e-8, rtol=0)
    torch.testing.assert_close(forecast(energy, modes(1), means, 1, 0)[1:], modes(0)[1:], atol=1e-5, rtol=0)


def test_a_forecast_of_a_forced_random_flow_satisfies_the_vorticity_equation(box):
    """The two share the advection, but not the time step, the drift, the friction or the force."""
    first, means = random_modes(box, 3) * 0.1 * (box.wavenumbers < 1), torch.zeros(2, 3, dtype=torch.float64)
    force = random_modes(box, 3) * 0.002
    energy = whole(box, 0.02, (0.1, 0, 0.05), [force, force])

    def residual(second):
        inertia = [energy.inertia(0, energy.synthesis(x, means).velocity) for x in (first, second)]
        return energy.transport(first, inertia[0], second, inertia[1])

    assert residual(forecast(energy, first, means, 0, 1)) < 0.01 * residual(first * box.shift(energy.drift))


@pytest.mark.parametrize("compressibility", [0.0, 3.0])
def test_the_modes_hold_a_priors_variance_and_give_it_back(compressibility):
    box, prior = FourierBox(CUBE, 1 / 32), Prior(1.6, (1.0, 2.0), (0.1,) * 3, compressibility)
    variances = mode_variances(prior, box, tail=0)
    assert float(variances.sum()) * 2 * (1 if compressibility else 2) / 3 == pytest.approx(3, rel=0.1)
    assert layered(variances, box, prior).variances[1:3] == pytest.approx(prior.variances, rel=0.15)
