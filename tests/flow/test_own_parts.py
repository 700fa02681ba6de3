"""The paper's baselines, swapped parts, gradients through the solver, and TensorBoard."""

import numpy as np
import pytest
import torch
import xarray
from helpers import F64, assert_found, cloud, rig_of, tensor, twins
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from torchpiv import InputError, Particles, Volume, estimate_flow, measure, read_flow, reconstruct, write_particles
from torchpiv.cameras import Camera
from torchpiv.flow import DenseSettings, DescriptorSettings, LearnedSimilarity, splat
from torchpiv.flow.variational.costs import QuadraticCost
from torchpiv.flow.variational.windows import cell_sums, find_edges, window_taps
from torchpiv.optim import FISTA, IPALM, Composite
from torchpiv.reconstruction import MARTSettings
from torchpiv.reconstruction.paper.mart import line_curves, update_, volume_peaks
from torchpiv.report import TensorBoard
from torchpiv.synthetic import endpoint_error, errors_against, make_scene, score_particles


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


def test_a_similarity_from_outside_the_package(small):
    assert error_of(small, DescriptorSettings(voxel=1, levels=3, similarity=Cauchy())) < 0.2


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


def test_a_camera_and_a_blob_model_of_ones_own(small):
    class Wrapped(Camera):
        def __init__(self, matrix):
            super().__init__()
            self.register_buffer("matrix", matrix.data)

        def project(self, points):
            seen = points @ self.matrix[:, :3].T + self.matrix[:, 3]
            return seen[..., :2] / seen[..., 2:]

    class Round(nn.Module):
        def forward(self, positions):
            return torch.full((4, len(positions), 2), 0.7), torch.ones(4, len(positions))

    found = reconstruct(small.images[0], [Wrapped(c.matrix) for c in small.cameras], small.volume, blobs=Round())
    assert_found(found.particles, small.particles[0], 0.03)
    assert found.widths.flatten().tolist() == pytest.approx([0.7] * 8)


def test_weights_round_trip_and_pickles_are_refused(tmp_path):
    model, batch = LearnedSimilarity(8), torch.rand(2, 5, 331) / 300
    model.save(tmp_path / "a.npz")
    assert torch.equal(LearnedSimilarity.load(tmp_path / "a.npz")(*batch), model(*batch))
    np.savez(tmp_path / "b.npz", embedding=np.array([{"any": "object"}]), format_version=1)
    with pytest.raises(InputError, match="pickle"):
        LearnedSimilarity.load(tmp_path / "b.npz")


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


def test_the_fused_mart_step_equals_its_definition(small):
    rig, start = rig_of(small), torch.rand(20, 17, 21) * (torch.rand(20, 17, 21) > 0.3)
    image = torch.rand(rig.shapes[0])[:, :-25].contiguous()
    image[30:40] = torch.nan

    def result():
        update_(voxels := start.clone(), line_curves(rig, 0, start.shape), image)
        return voxels

    torch.testing.assert_close(*twins(result), atol=2e-4, rtol=5e-3)


def test_volume_peaks_are_exact_for_a_paraboloid():
    box, top = Volume([0, 0, 0], [12, 14, 16]), tensor([5.3, 8.6, 7.1])
    found = volume_peaks(50 - (box.nodes((7, 8, 9)) - top).square() @ tensor([1, 2, 0.5]), box, 0)
    torch.testing.assert_close(found.positions, top[None])


def test_mart_finds_the_particles(scene):
    found = reconstruct(scene.images[0], scene.cameras, scene.volume, MARTSettings())
    true = scene.particles[0]
    score = score_particles(
        found.particles, true[scene.volume.grown(-1).contains(true.positions)]
    )  # a face has no peaks
    assert score.undetected < 0.03 and score.position_error < 0.25, score
    assert score_particles(found.particles, true).ghosts < 0.03
    assert found.voxels.ndim == 3


def test_the_dense_term_equals_its_definition_and_its_prox_solves_the_system():
    first, second, steps = (
        torch.rand(12, 11, 13, dtype=F64),
        torch.rand(12, 11, 13, dtype=F64),
        torch.randn(4, 3, 4, 3, dtype=F64),
    )
    torch.testing.assert_close(*twins(lambda: cell_sums(first, find_edges(second, 0.3), steps)))
    root, vector, x = torch.randn(3, 3, dtype=F64), torch.randn(3, dtype=F64), torch.randn(3, dtype=F64)
    found = QuadraticCost((root @ root.T).view(3, 3, 1, 1, 1), vector.view(3, 1, 1, 1)).prox(x.view(3, 1, 1, 1), 0.3)
    torch.testing.assert_close(
        found.flatten(), torch.linalg.solve(torch.eye(3) + 0.6 * root @ root.T, x + 0.6 * vector)
    )
    assert window_taps(13 / 4) == (0.125, 1, 1, 1, 0.125)


def test_a_splat_keeps_mass_and_centre():
    box = Volume([1, 2, 3], [9, 8, 7])
    values = splat(Particles(tensor([[4.3, 5.9, 3.2]]), tensor([2.0])), box, 0.5)
    assert values.count_nonzero() == 8
    torch.testing.assert_close((box.nodes(values.shape) * values[..., None]).sum((0, 1, 2)), tensor([8.6, 11.8, 6.4]))


def test_dense_flow_from_particles_and_from_volumes_of_ones_own(cli, scene, tmp_path):
    assert error_of(scene, DenseSettings(voxel=1)) < 0.15
    for name, frame in zip("ab", scene.particles, strict=True):
        np.save(tmp_path / f"{name}.npy", splat(frame, scene.volume, 1))
    command = "flow", tmp_path / "a.npy", tmp_path / "b.npy", "--dt", 2, "--out", tmp_path / "out"
    assert "--method dense" in cli(*command)[1] and cli(*command, "--method", "dense")[0] == 0
    points = scene.particles[0].positions
    found = read_flow(tmp_path / "out/flow_0000.nc").at(points - scene.volume.min) * 2
    assert (found - scene.displacement(points, 0)).norm(dim=1).mean() < 0.15


@pytest.mark.parametrize("method", ["mart", "mart-dense"])
def test_tomographic_methods_from_the_command_line(cli, scene, recording, tmp_path, method):
    assert cli("run", recording, "--out", tmp_path / "out", "--method", method)[0] == 0
    speed = float(scene.displacement(scene.particles[0].positions).norm(dim=1).mean())
    assert endpoint_error(read_flow(tmp_path / "out/flow_0000.nc"), scene) < 0.25 * speed
    with xarray.open_dataset(tmp_path / "out/flow_0000.nc") as data:
        assert data.multiplier.std() > 0


def read_back(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "images": 0, "tensors": 0}).Reload()


def test_tensorboard_holds_the_values_of_the_events(small, tmp_path):
    events = []
    with TensorBoard(tmp_path, {"note": "kept"}, errors_against(small)) as board:
        found = measure(*small.images, small.cameras, small.volume, callback=lambda e: (events.append(e), board(e)))
    log = read_back(tmp_path)
    for name in ("particles", "energy", "unexplained"):
        expected = [event.scalars[name] for event in events if event.stage == "particles"]
        assert [entry.value for entry in log.Scalars(f"particles/{name}")] == pytest.approx(expected)
    assert log.Scalars("result/endpoint_error")[0].value == pytest.approx(endpoint_error(found.field, small))
    assert log.Scalars("particles/undetected")[-1].value < 0.02
    assert {"residuals/camera 4", "result/w"} <= set(log.Tags()["images"])
    assert b"kept" in log.Tensors("settings/text_summary")[0].tensor_proto.string_val[0]


def test_tensorboard_from_the_command_line(cli, small, tmp_path):
    options = "--method", "paper", "--set", "flow.levels=3", "--tensorboard", tmp_path / "log"
    assert cli("run", small.save(tmp_path), "--out", tmp_path / "out", "--set", "particles.rounds=3", *options)[0] == 0
    log = read_back(tmp_path / "log")
    assert len(log.Scalars("particles/position_step")) == len(log.Scalars("particles/backtracks")) == 6
    for name in ("data", "primal_residual", "dual_residual", "divergence"):
        values = [entry.value for entry in log.Scalars(f"flow/{name}")]
        assert len(values) == 30 and 0 < values[-1] < values[0], name


def test_flow_from_true_particles_with_a_soft_constraint(cli, small, tmp_path):
    for name, frame in zip("ab", small.particles, strict=True):
        write_particles(tmp_path / f"{name}.csv", frame)
    options = [word for value in ("solver=fista", "alpha=2", "voxel=1") for word in ("--set", f"flow.{value}")]
    assert (
        cli(
            "flow",
            tmp_path / "a.csv",
            tmp_path / "b.csv",
            "--dt",
            1,
            "--out",
            tmp_path / "o",
            "--method",
            "paper",
            *options,
        )[0]
        == 0
    )
    assert endpoint_error(read_flow(tmp_path / "o/flow_0000.nc"), small) < 0.2
