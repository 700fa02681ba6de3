"""Training through the solver, and the learned data term."""

import pytest
import torch
from helpers import F64, cloud
from torch import nn

from torchpiv import InputError, Particles, Volume, estimate_flow
from torchpiv.flow import DescriptorSettings, LearnedMatch, LearnedSimilarity
from torchpiv.report import TensorBoard
from torchpiv.training import SceneDataset, train

pytestmark = pytest.mark.filterwarnings("ignore::torchpiv.errors.QualityWarning")
SMALL = SceneDataset(2, size=(40, 40, 40), density=(5e-4, 5e-4))


def test_an_example_depends_on_its_seed_and_index_alone():
    before, example = torch.get_rng_state(), SMALL[1]
    assert torch.equal(torch.get_rng_state(), before) and len(list(SMALL)) == 2
    assert torch.equal(example.second.positions, SMALL[1].second.positions)
    assert not any(torch.equal(example.steps, other.steps) for other in (SMALL[0], SceneDataset(2, 1, SMALL.size)[1]))


def test_the_learned_terms_gradient_is_that_of_its_cost():
    model, first = LearnedMatch.load().double(), cloud(30, 40).requires_grad_()
    second = Particles(first.detach()[5:] + torch.randn(25, 3), 0.5 + torch.rand(25, dtype=F64))
    costs, gradients, _ = model(Particles(first), second, 1.3)
    torch.testing.assert_close(gradients, 1.3 * torch.autograd.grad(costs.sum(), first)[0])


def differentiate(**options):
    """The gradient of a linear loss, and how many numbers autograd kept for it."""
    torch.manual_seed(1)
    model, start, kept = LearnedMatch.load().double(), cloud(12, 24), []
    few = {"voxel": 1, "levels": 2, "warps": 2, "similarity": model, "differentiable": True}
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()) or t, lambda t: t):
        frames = Particles(start), Particles(start + 0.4 * torch.randn_like(start))
        field = estimate_flow(*frames, 1, Volume([0] * 3, [24] * 3), DescriptorSettings(**few | options)).field
    loss = (field.velocity * torch.randn_like(field.velocity)).sum()
    return torch.cat([part.flatten() for part in torch.autograd.grad(loss, list(model.parameters()))]), sum(kept)


@pytest.mark.slow
def test_implicit_gradients_equal_unrolled_ones_at_convergence_in_a_memory_that_does_not_grow():
    (implicit, little), (unrolled, much) = (differentiate(gradient=g, iterations=60) for g in ("implicit", "unrolled"))
    assert unrolled.abs().max() > 1e-3
    assert (implicit - unrolled).norm() < 0.01 * unrolled.norm()
    assert differentiate(gradient="implicit", iterations=12)[1] == little < much
    last = [differentiate(gradient="implicit", iterations=4, recorded_warps=2, warps=n)[1] for n in (3, 9)]
    assert last[0] == last[1] < little


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_strength = nn.Parameter(torch.tensor(7.0))

    def forward(self, first, second):
        return self.log_strength.exp() * (first - second).square().sum(1)


@pytest.mark.slow
def test_training_a_module_of_ones_own_lowers_its_error_and_draws_curves(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    settings = DescriptorSettings(voxel=1, levels=2, warps=5, similarity=Scaled(), gradient="implicit")
    with TensorBoard(tmp_path) as board:
        train(settings, SMALL, 6, rate=0.8, validation=SMALL, callback=board)
    log = EventAccumulator(str(tmp_path)).Reload()
    errors = [entry.value for entry in log.Scalars("validation/endpoint_error")]
    assert errors[-1] < 0.7 * errors[0] and len(log.Scalars("training/endpoint_error")) == 6
    with pytest.raises(InputError, match="nothing to train"):
        train(DescriptorSettings(), SMALL)


@pytest.mark.slow
def test_the_learned_term_beats_ssd_among_ghosts():
    example = SceneDataset(1, seed=7, size=(64, 64, 64), ghosts=(0.5, 0.5))[0]

    def error(**options):
        field = estimate_flow(*example[:2], 1, example.volume, DescriptorSettings(voxel=1, **options)).field
        return (field.at(example.probes) - example.steps).norm(dim=1).mean()

    assert error(similarity="learned") < 0.9 * min(error(weight=weight) for weight in (0.25, 0.5, 1))


def test_weights_are_told_apart(tmp_path):
    LearnedSimilarity.load().save(tmp_path / "a.npz")
    with pytest.raises(InputError, match="does not hold the weights"):
        LearnedMatch.load(tmp_path / "a.npz")
