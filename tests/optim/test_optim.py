import copy
import io
import pickle

import pytest
import torch
from helpers import F64, tensor
from scipy.optimize import nnls
from torch import nn

from torchpiv.optim import FISTA, IPALM, ChambollePock, Composite, ConjugateGradient, NonNegativeL0


class TotalVariation(Composite):
    def operator(self, x):
        return x.diff()

    def dual_prox(self, y, step):
        return y.clamp(-0.5, 0.5)


def least_squares(device="cpu"):
    return torch.randn(30, 8, dtype=F64).to(device), torch.randn(30, dtype=F64).to(device)


def test_the_l0_prox_equals_brute_force():
    prior, x = NonNegativeL0(0.3), torch.randn(200, dtype=F64)
    grid = torch.arange(4001, dtype=F64) / 1000
    energies = 0.7 * 0.3 * (grid > 0) + (grid - x[:, None]) ** 2 / 2
    torch.testing.assert_close(prior.prox(x, 0.7), grid[energies.argmin(1)], atol=1e-3, rtol=0)
    assert prior(tensor([0, 2, 1])) == pytest.approx(0.6) and prior(tensor([-1])) == torch.inf


def test_ipalm_solves_non_negative_least_squares_in_two_blocks(device):
    matrix, target = least_squares(device)
    blocks = [torch.zeros(4, dtype=F64, device=device, requires_grad=True) for _ in range(2)]
    optimizer = IPALM([{"params": [x], "prox": NonNegativeL0().prox} for x in blocks])
    solution = optimizer.minimize(
        lambda: (matrix @ torch.cat(blocks) - target).square().sum(), steps=500, tolerance=1e-10
    )
    assert solution.reason == "converged"
    torch.testing.assert_close(
        torch.cat(blocks).detach().cpu(), tensor(nnls(matrix.cpu(), target.cpu())[0]), atol=1e-6, rtol=0
    )


@pytest.mark.parametrize("first", [1e-3, 1e4])
def test_backtracking_shortens_and_lengthens_steps(first):
    x = torch.ones(3, dtype=F64, requires_grad=True)
    optimizer = IPALM([x], inertia=0, lipschitz=first)
    optimizer.minimize(lambda: 2.5 * x.square().sum(), steps=40)
    assert 5 <= optimizer.param_groups[0]["lipschitz"] <= 12.5


def test_inertia_speeds_up_an_ill_conditioned_problem():
    def steps(inertia):
        x, curvatures = torch.ones(50, dtype=F64, requires_grad=True), torch.logspace(-2, 0, 50, dtype=F64)
        return IPALM([x], inertia).minimize(lambda: x.square() @ curvatures, steps=5000, tolerance=1e-8).steps

    assert steps(0.8) < steps(0) / 2


def test_a_nan_energy_is_an_error():
    x = torch.ones(1, requires_grad=True)
    with pytest.raises(FloatingPointError, match="nan"):
        IPALM([x]).step(lambda: (-x).sqrt().sum())


def test_chambolle_pock_shrinks_a_step_edge_as_theory_says(device):
    signal = tensor([0.0] * 5 + [2.0] * 10).to(device)
    x = signal.clone()
    optimizer = ChambollePock([x], TotalVariation(), lambda v, t: (v + t * signal) / (1 + t))
    assert optimizer.minimize(steps=2000, tolerance=1e-9).reason == "converged"
    torch.testing.assert_close(x.cpu(), tensor([0.5 / 5] * 5 + [2 - 0.5 / 10] * 10))


def test_chambolle_pock_refuses_steps_that_diverge():
    with pytest.raises(ValueError, match="at most"):
        ChambollePock([torch.zeros(9)], TotalVariation(), tau=1, sigma=1)


@pytest.mark.parametrize("exact", [False, True])
def test_conjugate_gradients_end_within_the_dimension(exact):
    matrix, target = least_squares()
    x, inverse = torch.zeros(8, dtype=F64, requires_grad=True), (matrix.T @ matrix).inverse()
    optimizer = ConjugateGradient([x], inverse.mv if exact else None)
    optimizer.minimize(lambda: (matrix @ x - target).square().sum(), steps=1 if exact else 8)
    torch.testing.assert_close(x.detach(), inverse @ matrix.T @ target)


class Ridge(Composite):
    """`|2 x|^2 / 2`."""

    def operator(self, x):
        return 2 * x

    def dual_prox(self, y, step):
        return y / (1 + step)


def towards_one(x, step):
    return (x + step) / (1 + step)


def ridge(optimizer):
    """The closure with which every optimizer minimises `|2 x|^2 / 2 + |x - 1|^2 / 2`, whose minimum is at 0.2."""
    x = [x for group in optimizer.param_groups for x in group["params"]]
    whole = isinstance(optimizer, ConjugateGradient)
    return lambda: sum(2 * part.square().sum() + whole * (part - 1).square().sum() / 2 for part in x)


OPTIMIZERS = {
    "IPALM": lambda groups: IPALM(groups),
    "FISTA": lambda groups: FISTA(groups),
    "FISTA with a known step": lambda groups: FISTA(groups, lipschitz=9.0),
    "ChambollePock": lambda groups: ChambollePock(groups, Ridge()),
    "ConjugateGradient": lambda groups: ConjugateGradient(groups),
}


def group_of(*tensors):
    return {"params": list(tensors), "prox": towards_one}


def advance(optimizer, steps):
    optimizer.minimize(ridge(optimizer), steps=steps)
    return torch.cat([x.detach() for group in optimizer.param_groups for x in group["params"]])


def added_group(build, a, b):
    advance(optimizer := build([group_of(a)]), 3)
    optimizer.add_param_group(group_of(b))
    torch.testing.assert_close(advance(optimizer, 200), torch.full((7,), 0.2, dtype=F64))
    with pytest.raises(ValueError, match="more than one"):
        optimizer.add_param_group(group_of(b))


def copies(build, a, b):
    advance(optimizer := build([group_of(a), group_of(b)]), 2)
    others = copy.deepcopy(optimizer), pickle.loads(pickle.dumps(optimizer))
    before = a.clone()
    found = [advance(other, 3) for other in others]
    assert torch.equal(a, before)
    torch.testing.assert_close(found, [advance(optimizer, 3)] * 2)


def saved_state(build, a, b):
    advance(optimizer := build([group_of(a), group_of(b)]), 2)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    resumed = build([group_of(nn.Parameter(x.detach().clone())) for x in (a, b)])
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    torch.testing.assert_close(advance(resumed, 3), advance(optimizer, 3))


def frozen(build, a, b):
    for groups in ([group_of(a, b)], [group_of(a), group_of(b)]):
        optimizer, before = build(groups), a.data.normal_().clone()
        a.requires_grad_(False)
        torch.testing.assert_close(advance(optimizer, 200), torch.cat([before, torch.full((4,), 0.2, dtype=F64)]))
        b.requires_grad_(False)
        advance(optimizer, 1)
        a.requires_grad_(), b.requires_grad_()
        torch.testing.assert_close(advance(optimizer, 400), torch.full((7,), 0.2, dtype=F64))


def hooks_and_value(build, a, b):
    optimizer, calls = build([group_of(a, b)]), []
    optimizer.register_step_post_hook(lambda *_: calls.append(1))
    advance(optimizer, 200)
    optimizer.zero_grad()
    with torch.no_grad():
        assert optimizer.step(ridge(optimizer)).item() == pytest.approx(ridge(optimizer)().item())
    assert a.grad is None and len(calls) == 201 and isinstance(optimizer, torch.optim.Optimizer)


@pytest.mark.parametrize("clause", [added_group, copies, saved_state, frozen, hooks_and_value])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimizer_keeps_torchs_contract(name, clause):
    clause(OPTIMIZERS[name], *(nn.Parameter(torch.randn(count, dtype=F64)) for count in (3, 4)))


@pytest.mark.parametrize(
    "build",
    [
        lambda x: IPALM([{"params": [x], "prox": lambda v, t: v.clamp_min(0)}]),
        lambda x: ChambollePock([x], TotalVariation(), lambda v, t: v / (1 + t)),
        lambda x: ConjugateGradient([x]),
    ],
)
def test_a_saved_optimizer_resumes_exactly(build):
    matrix, target = least_squares()
    x = torch.randn(8, dtype=F64, requires_grad=True)
    optimizer, file = build(x), io.BytesIO()
    optimizer.minimize(lambda: (matrix @ x - target).square().sum(), steps=2)
    torch.save(optimizer.state_dict(), file)
    y = x.detach().clone().requires_grad_()
    resumed = build(y)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    optimizer.minimize(lambda: (matrix @ x - target).square().sum(), steps=3)
    resumed.minimize(lambda: (matrix @ y - target).square().sum(), steps=3)
    torch.testing.assert_close(x, y)


@pytest.mark.parametrize("lipschitz", [None, 1.0])
def test_fista_solves_a_lasso_faster_than_plain_steps(lipschitz):
    curvature, target = torch.logspace(-3, 0, 40, dtype=F64), torch.randn(40, dtype=F64)
    expected = target.sign() * (target.abs() - 1e-3 / curvature).clamp_min(0)

    def total(x):
        return float(((curvature * (x - target) ** 2 / 2) + 1e-3 * x.abs()).sum().detach())

    def gap(build):
        x = torch.zeros(40, dtype=F64, requires_grad=True)
        build(x).minimize(lambda: (curvature * (x - target) ** 2).sum() / 2, steps=200)
        return total(x) - total(expected)

    def prox(x, step):
        return nn.functional.softshrink(x, 1e-3 * step)

    bound = 2 * float(expected @ expected) / 201**2  # Beck and Teboulle's
    assert 0 <= gap(lambda x: FISTA([x], prox, lipschitz)) < bound
    assert gap(lambda x: IPALM([{"params": [x], "prox": prox}], 0, test_every=999)) > bound


def test_a_block_may_have_a_closure_of_its_own():
    def solved(own):
        x, y = (torch.ones(3, dtype=torch.float64, requires_grad=True) for _ in range(2))

        def energy(x, y):
            return (x * y - 2).square().sum() + (x - 3).square().sum()

        closures = (lambda: energy(x, y.detach()), lambda: energy(x.detach(), y)) if own else (None, None)
        optimizer = IPALM([{"params": [t], "closure": closure} for t, closure in zip((x, y), closures, strict=True)])
        optimizer.minimize(None if own else lambda: energy(x, y), steps=5)
        assert "closure" not in optimizer.state_dict()["param_groups"][0]
        return torch.cat([x, y]).detach()

    assert torch.equal(solved(True), solved(False))
