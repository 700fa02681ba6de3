"""A synthetic recording with its truth."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchpiv.cameras import Camera, MatrixCamera
from torchpiv.core import Particles, Volume
from torchpiv.errors import InputError, require_count, require_positive
from torchpiv.imaging.rendering import blob_reach, render
from torchpiv.synthetic.optics import Imager, Optics
from torchpiv.synthetic.turbulence import Turbulence

Velocity = Callable[[Tensor], Tensor]
_ANGLES = ((-35, 18), (35, -18), (35, 18), (-35, -18), (0, 30), (0, -30), (-20, 0), (20, 0))  # degrees
_DISTANCE = 12000.0  # voxels
_FULL_SCALE = 2000.0  # counts
_HIGHEST_COUNT = 65535


@dataclass(frozen=True, eq=False)
class Scene:
    """Cameras, their images, and what they show. Lengths are in voxels, and a frame lasts one second.

    Attributes:
        volume: The lit region.
        cameras: K of them.
        images: For each frame, K images.
        particles: For each frame, the true particles inside the volume.
        velocity: The steady flow, from points (N, 3) to velocities (N, 3).
    """

    volume: Volume
    cameras: list[Camera]
    images: list[list[Tensor]]
    particles: list[Particles]
    velocity: Velocity

    def displacement(self, points: Tensor, anchor: float = 0.5) -> Tensor:
        """The true step (N, 3) of the particles that pass `points` at the share `anchor` of it."""
        return advect(self.velocity, points, 1 - anchor) - advect(self.velocity, points, -anchor)

    def save(self, folder: Path | str) -> Path:
        """Write the images, calibrations and `experiment.toml`, but no truth; return that file's path."""
        import tifffile

        folder = Path(folder)
        text = f'[volume]\nmin = {self.volume.min.tolist()}\nmax = {self.volume.max.tolist()}\nunit = "voxel"\n'
        text += "\n[timing]\ndt = 1.0\n"
        for k, camera in enumerate(self.cameras, 1):
            assert isinstance(camera, MatrixCamera)
            (folder / f"cam{k}").mkdir(parents=True, exist_ok=True)
            rows = (" ".join(map(repr, row)) + "\n" for row in camera.matrix.tolist())
            (folder / f"cam{k}.txt").write_text("".join(rows))
            for frame, images in enumerate(self.images):
                tifffile.imwrite(folder / f"cam{k}" / f"{frame:04d}.tif", images[k - 1].numpy().astype("uint16"))
            text += f'\n[[camera]]\nimages = "cam{k}/*.tif"\ncalibration = "cam{k}.txt"\n'
        (folder / "experiment.toml").write_text(text)
        return folder / "experiment.toml"


def advect(velocity: Velocity, points: Tensor, frames: float) -> Tensor:
    """Carry `points` (N, 3) along a steady flow, by two Runge-Kutta steps of fourth order."""
    h = frames / 2
    for _ in range(2 if frames else 0):
        k1 = velocity(points)
        k2 = velocity(points + h / 2 * k1)
        k3 = velocity(points + h / 2 * k2)
        points = points + h / 6 * (k1 + 2 * (k2 + k3) + velocity(points + h * k3))
    return points


def _camera(yaw: float, pitch: float, volume: Volume, magnification: float) -> MatrixCamera:
    """A pinhole camera that looks at the origin from these angles, with an image that holds the volume."""
    a, b = math.radians(yaw), math.radians(pitch)
    right = volume.min.new_tensor([math.cos(a), 0, -math.sin(a)])
    ahead = -volume.min.new_tensor([math.sin(a) * math.cos(b), math.sin(b), math.cos(a) * math.cos(b)])
    linear = torch.stack([right * magnification, torch.linalg.cross(ahead, right) * magnification, ahead / _DISTANCE])
    matrix = torch.cat([linear, linear.new_tensor([[0], [0], [1]])], 1)
    half = MatrixCamera(matrix)(volume.nodes((2, 2, 2))).abs().amax((0, 1, 2)).ceil() + 10
    matrix[:2] += half[:, None] * matrix[2]
    return MatrixCamera(matrix, (2 * int(half[1]), 2 * int(half[0])))


def make_scene(
    size: tuple[int, int, int] = (256, 160, 128),
    ppp: float = 0.05,
    *,
    cameras: int = 4,
    frames: int = 2,
    velocity: Velocity | None = None,
    blob_width: float = math.sqrt(0.5),
    dimmest: float = 0.3,
    noise: float = 0.0,
    seed: int = 0,
    magnification: float = 1.0,
    optics: Optics | None = None,
) -> Scene:
    """Seed a volume, carry the particles along a flow, and film them with the paper's viewing angles.

    Args:
        size: The volume's edges, in voxels.
        ppp: Particles per pixel, as seen along z.
        cameras: From 2 to 8.
        frames: How many instants.
        velocity: In voxels a frame; by default `Turbulence(seed=seed)`.
        blob_width: A particle image's standard deviation, in pixels.
        dimmest: Intensities are uniform from this to 1.
        noise: The sensor's standard deviation, as a share of the brightest particle.
        seed: Of the random numbers.
        magnification: Pixels for each voxel. More of them spread the same particles out, and `ppp` counts voxels.
        optics: `Optics()` gives a laboratory's particle images; by default all are one round Gaussian. The particles
            lie where they would without it. `blob_width`, `dimmest` and `noise` then refer to particles of the median
            diameter in focus, and a true intensity includes the squared diameter but nothing that changes with time.
    """
    require_positive(ppp=ppp, blob_width=blob_width, magnification=magnification)
    require_count(frames=frames)
    if not 2 <= cameras <= len(_ANGLES):
        raise InputError(f"cameras must be from 2 to {len(_ANGLES)}, not {cameras}")
    if not isinstance(optics, Optics | None):
        raise InputError(f"optics must be an `Optics` or None, not {optics!r}")
    with torch.device("cpu"):
        generator = torch.Generator().manual_seed(seed)
        velocity = velocity or Turbulence(seed=seed)
        volume = Volume([-edge / 2 for edge in size], [edge / 2 for edge in size], "voxel")
        rig = [_camera(yaw, pitch, volume, magnification) for yaw, pitch in _ANGLES[:cameras]]
        travel = 1.3 * (frames - 1) * float(velocity(volume.nodes((9, 9, 9)).view(-1, 3)).abs().max())
        seeded = volume.size + 2 * travel  # so that particles also flow in
        count = round(ppp / size[2] * float(seeded.prod()))
        points = (torch.rand(count, 3, generator=generator, dtype=torch.float64) - 0.5) * seeded
        peaks = _FULL_SCALE * (dimmest + (1 - dimmest) * torch.rand(count, generator=generator))
        imager = Imager(optics, rig, volume, blob_width, count, generator) if optics else None
        if imager:
            peaks *= imager.diameters.square().float()
        highest = min(optics.saturation, _HIGHEST_COUNT) if optics and optics.saturation else _HIGHEST_COUNT
        images, truth = [], []
        for frame in range(frames):
            points = advect(velocity, points, 1.0) if frame else points
            inside = volume.contains(points)
            lit = Particles(points, peaks)[inside]
            if imager:
                imager.advance()
                velocities = velocity(lit.positions)
            views = []
            for view, camera in enumerate(rig):
                assert camera.shape is not None
                if imager:
                    image = imager.image(view, inside, lit.positions, velocities, lit.intensities)
                else:
                    spots = camera(lit.positions).float()[None], lit.intensities[None], torch.tensor([blob_width])
                    image = render(*spots, camera.shape, blob_reach(blob_width) + 1)[0]
                image += _FULL_SCALE * noise * (5 + torch.randn(camera.shape, generator=generator))
                views.append(image.round().clamp(0, math.floor(highest)))
            images.append(views)
            truth.append(lit)
    return Scene(volume, list(rig), images, truth, velocity)


def degrade(
    particles: Particles, volume: Volume, ghosts: float, missing: float, noise: float, brightness: float = 0.5
) -> Particles:
    """Particles as a poor reconstruction finds them, drawn from torch's global random numbers.

    Args:
        particles: The true ones.
        volume: Where ghosts appear.
        ghosts: How many, as a share of the true count.
        missing: The share of true particles that is lost.
        noise: The standard deviation of each coordinate of the rest, in world units.
        brightness: Of the ghosts, relative to true particles.
    """
    kept = particles[torch.rand_like(particles.intensities) >= missing]
    like = particles[torch.randint(len(particles), (round(ghosts * len(particles)),), device=kept.positions.device)]
    false = Particles(volume.min + torch.rand_like(like.positions) * volume.size, like.intensities * brightness)
    return Particles(kept.positions + noise * torch.randn_like(kept.positions), kept.intensities).joined(false)
