"""What may not change a result: the sensor's margin, the world's axes, the cameras' order and the unit of the counts.

Each case shows `measure` the same light as the baseline, and compares the results in the baseline's coordinates.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import pytest
import torch
from helpers import F64, tensor
from scipy.spatial.transform import Rotation

from torchpiv import Particles, Volume, measure
from torchpiv.cameras import MatrixCamera
from torchpiv.synthetic import Optics, make_scene, score_particles

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("invariances")]  # one process, so one baseline

NOISE = 0.01
TOLERANCE = 0.02  # of the particles, or of the pairs
SAME = 0.5  # voxels within which two results coincide
TRUE = 1.0  # voxels within which a result is true


@dataclass(frozen=True)
class Recording:
    """The input of `measure`, in a world that holds the scene's point x at `turn x + shift`."""

    images: list
    matrices: list
    volume: Volume
    turn: torch.Tensor
    shift: torch.Tensor


class Result(NamedTuple):
    """Both frames' positions (N, 3), and both ends (M, 2, 3) of each pair, in the scene's coordinates."""

    frames: list
    pairs: torch.Tensor


def result_of(recording):
    cameras = [MatrixCamera(matrix) for matrix in recording.matrices]
    found = measure(*recording.images, cameras, recording.volume)
    frames = [(frame.particles.positions - recording.shift) @ recording.turn for frame in (found.first, found.second)]
    pairs = found.flow.pairs
    return Result(frames, torch.stack([frames[0][pairs.first], frames[1][pairs.second]], 1))


def with_margin(recording, left, right, top, bottom):
    """The same images on a larger sensor, whose other pixels hold only its offset and noise."""
    generator = torch.Generator().manual_seed(1)

    def widened(image):
        rows, columns = image.shape
        noise = torch.randn(top + rows + bottom, left + columns + right, generator=generator)
        sensor = (2000 * NOISE * (5 + noise)).round().clamp_min(0)
        sensor[top : top + rows, left : left + columns] = image
        return sensor

    offset = tensor([[1, 0, left], [0, 1, top], [0, 0, 1]])
    images = [[widened(image) for image in frame] for frame in recording.images]
    return replace(recording, images=images, matrices=[offset @ matrix for matrix in recording.matrices])


def in_world(recording, degrees=(0, 0, 0), shift=(0, 0, 0)):
    """The world turned by a rotation vector and then moved. The volume is the upright box around the turned one."""
    turn = torch.from_numpy(Rotation.from_rotvec(degrees, degrees=True).as_matrix())
    shift = tensor(shift)
    back = torch.eye(4, dtype=F64)
    back[:3, :3] = turn.T
    back[:3, 3] = -turn.T @ shift
    corners = recording.volume.nodes((2, 2, 2)).view(-1, 3) @ turn.T + shift
    volume = Volume(corners.amin(0), corners.amax(0), recording.volume.unit)
    return Recording(recording.images, [matrix @ back for matrix in recording.matrices], volume, turn, shift)


def in_order(recording, order):
    images = [[frame[k] for k in order] for frame in recording.images]
    return replace(recording, images=images, matrices=[recording.matrices[k] for k in order])


def scaled(recording, factor):
    return replace(recording, images=[[factor * image for image in frame] for frame in recording.images])


CHANGES = {
    "dark margin": lambda recording: with_margin(recording, 211, 90, 57, 180),
    "turned by 90 degrees": lambda recording: in_world(recording, degrees=(90, 0, 0)),
    "turned by 45 degrees": lambda recording: in_world(recording, degrees=(0, 45, 0)),
    "moved": lambda recording: in_world(recording, shift=(1234.5, -678.9, 4321.1)),
    "cameras reordered": lambda recording: in_order(recording, (2, 0, 3, 1)),
    "counts times 7": lambda recording: scaled(recording, 7),
    "counts over 4095": lambda recording: scaled(recording, 1 / 4095),
}


def unmatched(pairs, others, radius):
    """How many of `pairs` (M, 2, 3) have none among `others` with both ends within `radius`."""
    distances = torch.cdist(pairs.transpose(0, 1), others.transpose(0, 1)).amax(0)
    return int((distances >= radius).all(1).sum())


def differences(result, reference, radius):
    """The shares of the `reference` that `result` lacks and adds: of the particles in each frame, and of the pairs."""
    shares = {}
    for name, found, expected in zip(("first", "second"), result.frames, reference.frames, strict=True):
        score = score_particles(Particles(found), Particles(expected), radius)
        shares[f"{name} lacks"] = score.undetected
        shares[f"{name} adds"] = score.ghosts
    shares["pairs lacks"] = unmatched(reference.pairs, result.pairs, radius) / len(reference.pairs)
    shares["pairs adds"] = unmatched(result.pairs, reference.pairs, radius) / len(reference.pairs)
    return shares


def position_error(result, truth):
    found = zip(result.frames, truth.frames, strict=True)
    return sum(score_particles(Particles(ours), Particles(true), TRUE).position_error for ours, true in found) / 2


@pytest.fixture(scope="module")
def scene():
    return make_scene((128, 96, 64), 0.05, noise=NOISE, seed=11, optics=Optics())


@pytest.fixture(scope="module")
def truth(scene):
    first, second = scene.particles
    a, b = (first.intensities[:, None] == second.intensities).nonzero().T
    return Result([first.positions, second.positions], torch.stack([first.positions[a], second.positions[b]], 1))


@pytest.fixture(scope="module")
def original(scene):
    matrices = [camera.matrix.detach() for camera in scene.cameras]
    return Recording(scene.images, matrices, scene.volume, torch.eye(3, dtype=F64), torch.zeros(3, dtype=F64))


@pytest.fixture(scope="module")
def baseline(original):
    return result_of(original)


def test_the_baseline_finds_the_particles_and_their_pairs(baseline, truth):
    shares = differences(baseline, truth, TRUE)
    assert max(shares.values()) < 0.03, shares
    assert position_error(baseline, truth) < 0.1


@pytest.mark.parametrize("change", CHANGES)
def test_the_result_does_not_change(change, original, baseline, truth):
    result = result_of(CHANGES[change](original))
    shares = differences(result, baseline, SAME)
    before = differences(baseline, truth, TRUE)
    after = differences(result, truth, TRUE)
    assert max(shares.values()) <= TOLERANCE, shares
    assert after == pytest.approx(before, abs=TOLERANCE)
    assert position_error(result, truth) == pytest.approx(position_error(baseline, truth), rel=0.1)
