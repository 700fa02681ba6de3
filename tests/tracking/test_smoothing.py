import pytest
import torch
from helpers import F64, cloud, tensor, twins
from scipy.interpolate import BSpline

from torchpiv import InputError, Tracks, smooth_tracks
from torchpiv.tracking.smoothing.splines import Problem, fit_splines


def swirling(count, frames, noise, dt=1.0, lengths=None):
    """Particles in a solid rotation about z of 0.15 radians a frame; the measured tracks and the true states."""
    start, time = cloud(count, 20) - 10, torch.arange(frames, dtype=F64)[:, None]
    turned = torch.complex(start[:, 0], start[:, 1]) * torch.exp(0.15j * time)
    states = [turned * (0.15j / dt) ** order for order in range(3)]
    true = torch.stack([torch.stack([s.real, s.imag, 0 * s.real], 2) for s in states], 2)
    true[:, :, 0, 2] = start[:, 2]
    true, numbers = true.transpose(0, 1).flatten(0, 1), torch.arange(count).repeat_interleave(frames)
    tracks = Tracks(numbers, torch.arange(frames).repeat(count), true[:, 0] + noise * torch.randn_like(true[:, 0]))
    keep = tracks.frames < (frames if lengths is None else lengths[numbers])
    return tracks[keep], true[keep]


def states(tracks):
    return torch.stack([tracks.positions, tracks.velocities, tracks.accelerations], 1)


def problem_of(lengths):
    bounds, count = torch.tensor([0, *lengths]).cumsum(0), len(lengths)
    shapes = (sum(lengths), 3), (sum(lengths),), (3,), (count,), (count, 2, 2, 3), (count, 2, 2, 3)
    return Problem(bounds, *(0.1 + torch.rand(shape, dtype=F64) for shape in shapes))


def test_the_kernel_equals_the_definition():
    problem = problem_of([1, 2, 3, 7, 2, 30, 4])
    problem.weights[20:23] = 0
    for fused, defined in zip(*twins(lambda: fit_splines(problem)), strict=True):
        torch.testing.assert_close(fused, defined, rtol=1e-8, atol=1e-10)


def test_velocity_and_acceleration_are_those_of_one_cubic_spline():
    means = fit_splines(problem_of([9])).means
    first = means[0, 0] + tensor([[-1], [0]]) * means[0, 1] + tensor([[1 / 3], [-1 / 6]]) * means[0, 2]
    spline = BSpline(range(-3, 12), torch.cat([first, means[:, 0] + means[:, 1] + means[:, 2] / 3]), 3)
    for order in range(3):
        torch.testing.assert_close(tensor(spline(range(9), order)), means[:, order])


def test_a_parabola_is_kept_and_its_gaps_are_filled_in_any_order():
    frames, dt = torch.tensor([9, 3, 4, 8, 5, 11]), 0.01
    u, a = tensor([100, -50, 20]), tensor([300, 0, -900])

    def path(frames):
        return frames[:, None] * dt * u + (frames[:, None].double() * dt) ** 2 * a / 2

    found = smooth_tracks(Tracks(0 * frames + 7, frames, path(frames)), dt, noise=1e-3, jerk=1e3)
    assert found.frames.tolist() == list(range(3, 12)) and set(found.numbers.tolist()) == {7}
    torch.testing.assert_close(found.positions, path(found.frames), rtol=0, atol=1e-5)
    torch.testing.assert_close(found.velocities, u + found.frames[:, None] * dt * a, rtol=1e-4, atol=1e-3)
    torch.testing.assert_close(found.accelerations, a.expand(9, 3), rtol=1e-3, atol=0.1)


@pytest.mark.parametrize("noise", [0.003, 0.03, 0.3])
def test_the_strength_follows_the_noise_and_the_deviations_are_honest(noise, device):
    tracks, true = swirling(300, 20, noise, 0.5)
    found = smooth_tracks(tracks.to(device), 0.5).to("cpu")
    errors = states(found) - true
    tried = [smooth_tracks(tracks, 0.5, noise, jerk) for jerk in (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)]
    best = min((own.accelerations - true[:, 2]).norm(dim=1).mean() for own in tried)
    assert errors[:, 2].norm(dim=1).mean() < 1.1 * best and errors[:, 0].std() < 0.75 * noise
    assert ((errors.abs() < 2 * found.std).double().mean((0, 2)) > 0.9).all()
    assert (errors.abs() / found.std).transpose(0, 1).flatten(1).median(1).values.min() > 0.25


def test_short_tracks_borrow_from_their_neighbours():
    lengths = torch.where(torch.arange(1500) % 10 == 0, 2, 12)
    tracks, true = swirling(1500, 12, 0.1, lengths=lengths)
    short = tracks.lengths() == 2
    errors = (states(smooth_tracks(tracks)) - true)[short].norm(dim=2).mean(0)
    assert errors[1] < 0.6 * 0.1 * 2**0.5 * 1.6  # of the error of a step
    assert errors[2] < 0.5 * true[short, 2].norm(dim=1).mean()


def test_dim_particles_and_misplaced_ones_count_less():
    tracks, true = swirling(400, 15, 0)
    intensities = (0.3 + 2 * torch.rand(400))[tracks.numbers]
    positions = tracks.positions + 0.03 / intensities[:, None] * torch.randn_like(tracks.positions)
    positions[7, 2] += 3
    found = smooth_tracks(Tracks(tracks.numbers, tracks.frames, positions, intensities=intensities))
    assert found.std[intensities < 0.6, 0].mean() > 2.5 * found.std[intensities > 2, 0].mean()
    assert (found.positions - true[:, 0])[7].norm() < 0.3


def test_gradients_match_finite_differences():
    tracks = swirling(2, 5, 0.1)[0][torch.tensor([0, 1, 3, 4, 5, 6, 7])]
    speed = tracks.positions.clone()

    def smoothed(positions, noise, jerk):
        found = smooth_tracks(Tracks(tracks.numbers, tracks.frames, positions), 0.5, noise, jerk)
        return states(found), found.std

    inputs = [value.requires_grad_() for value in (speed, tensor([0.1, 0.2, 0.3]), tensor(0.7))]
    assert torch.autograd.gradcheck(smoothed, inputs, atol=1e-4)
    estimated = smooth_tracks(Tracks(tracks.numbers, tracks.frames, inputs[0]))
    assert torch.autograd.grad(estimated.positions.sum(), inputs[0])[0].sum() == pytest.approx(3 * len(estimated))


@pytest.mark.parametrize("count", [0, 1, 2, 5])
@pytest.mark.parametrize("speed", [0.0, 1e-9, 1e9])
def test_the_fewest_rows_and_any_scale_give_finite_results(count, speed):
    frames = torch.arange(count)
    found = smooth_tracks(Tracks(0 * frames, frames, speed * frames[:, None].double().expand(-1, 3)))
    assert len(found) == count and (found.std > 0).all()
    if count > 1:
        torch.testing.assert_close(found.velocities, torch.full_like(found.velocities, speed), rtol=0.01, atol=0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: smooth_tracks(Tracks(torch.tensor([4, 4]), torch.tensor([2, 2]), cloud(2))), "track 4 has two rows"),
        (lambda: smooth_tracks(Tracks(torch.tensor([4, 4]), torch.tensor([0, 10**9]), cloud(2))), "mostly gaps"),
        (lambda: smooth_tracks(swirling(2, 3, 0)[0], noise=1.0), "both"),
        (lambda: smooth_tracks(swirling(2, 3, 0)[0], noise=0.0, jerk=1.0), "above 0"),
        (lambda: Tracks(torch.rand(2), torch.arange(2), cloud(2)), "whole numbers"),
        (lambda: Tracks(torch.arange(2), torch.arange(2), cloud(2), cloud(3)), "velocities"),
    ],
)
def test_bad_tracks_are_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
