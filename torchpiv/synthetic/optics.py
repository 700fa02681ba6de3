"""How a laboratory's light, lenses and sensors turn tracers into particle images."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpiv.cameras import MatrixCamera
from torchpiv.core import Volume
from torchpiv.errors import InputError, require_positive
from torchpiv.synthetic.spots import draw_spots

_TAIL = 2.5  # standard deviations at which the draws of `scatter_spread` are cut, so that no glint blinds a view


@dataclass(frozen=True, kw_only=True)
class Optics:
    """The optics of `make_scene`. The defaults give particle images like those of laboratory recordings.

    A particle of intensity I sends the light `2 pi w^2 I g s` to a camera, where w is the scene's `blob_width`,
    g the view's scattering gain and s the laser's profile. Its image is a Gaussian with the principal variances

        w^2 (1 - geometric_share + geometric_share d^2) + defocus^2 (depth +- astigmatism)^2,

    where d is its diameter over the median, and `depth` runs from -1 to 1 through the volume along the camera's axis.
    Diffraction, geometric size and defocus add in squares, as in Olsen and Adrian (2000), Exp. Fluids 29, S166.
    The image is swept along the particle's path during the exposure, and integrated over each pixel.

    Attributes:
        diameter_spread: The standard deviation of ln d. A particle's intensity is proportional to d^2.
        geometric_share: The share of the median particle's variance in focus that is due to its size, from 0 to 1.
        scatter: The median standard deviation of ln g, which stands for the lobes of Mie scattering. By default a
            particle's brightest of four views is typically 1.3 times its dimmest.
        scatter_spread: The standard deviation of the logarithm of that between particles. By default the ratio
            is above 2 for one particle in ten.
        scatter_time: The frames in which the correlation of ln g falls by a factor of e.
        defocus: The blur's standard deviation at a `depth` of 1, in pixels.
        astigmatism: The `depth` of the two focal lines, before and behind the volume's centre.
        slant: Degrees from the image's rows to the first principal axis. The sign alternates between cameras.
        sheet_edge: The laser's Gaussian profile s at the volume's two faces in z, above 0 and up to 1. It is 1 midway.
        halo: The share of the light that lies in a wider Gaussian around the image, from 0 to 1.
        halo_width: The size of the halo over that of the image.
        exposure: The share of the time between frames in which light is gathered, from 0 to 1.
        shot_noise: Counts for each photoelectron: a pixel's variance is this times its light. 0 gives none.
        saturation: The highest count that the sensor gives; by default that of 16 bits.
    """

    diameter_spread: float = 0.2
    geometric_share: float = 0.5
    scatter: float = 0.13
    scatter_spread: float = 0.75
    scatter_time: float = 10.0
    defocus: float = 0.8
    astigmatism: float = 0.5
    slant: float = 40.0
    sheet_edge: float = 0.5
    halo: float = 0.1
    halo_width: float = 2.5
    exposure: float = 0.3
    shot_noise: float = 0.5
    saturation: float | None = None

    def __post_init__(self) -> None:
        require_positive(
            scatter_time=self.scatter_time,
            sheet_edge=self.sheet_edge,
            halo_width=self.halo_width,
            saturation=self.saturation,
        )
        for name in ("diameter_spread", "scatter", "scatter_spread", "defocus", "astigmatism", "shot_noise"):
            self._require_within(name, 0, math.inf)
        for name in ("geometric_share", "sheet_edge", "halo", "exposure"):
            self._require_within(name, 0, 1)
        self._require_within("slant", -90, 90)

    def _require_within(self, name: str, low: float, high: float) -> None:
        value = getattr(self, name)
        number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
        if not number or not low <= value <= high:
            span = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
            raise InputError(f"{name} must be a finite number {span}, not {value!r}")


class Imager:
    """Draws the diameters and scattering gains of `count` tracers, and takes their images frame after frame.

    Args:
        optics: The model.
        cameras: K of them, each with a `shape`.
        volume: The lit region.
        blob_width: The standard deviation of the median particle's image in focus, in pixels.
        count: N, the number of tracers, lit or not.
        generator: Of the random numbers.
    """

    def __init__(
        self,
        optics: Optics,
        cameras: list[MatrixCamera],
        volume: Volume,
        blob_width: float,
        count: int,
        generator: torch.Generator,
    ) -> None:
        self.optics = optics
        self.cameras = cameras
        self.volume = volume
        self.blob_width = blob_width
        self.generator = generator
        self.diameters = torch.exp(optics.diameter_spread * self._normal(count))
        self.scatter = optics.scatter * torch.exp(optics.scatter_spread * self._normal(count).clamp(-_TAIL, _TAIL))
        self.lobes = self._normal(len(cameras), count)

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float64)

    @property
    def gains(self) -> Tensor:
        """The present scattering gain (K, N) of each view of each tracer. The median is 1."""
        return torch.exp(self.scatter * self.lobes)

    def advance(self) -> None:
        """Let one frame pass. The logarithms of the gains are an Ornstein-Uhlenbeck process."""
        memory = math.exp(-1 / self.optics.scatter_time)
        self.lobes = memory * self.lobes + math.sqrt(1 - memory**2) * self._normal(*self.lobes.shape)

    def image(self, view: int, lit: Tensor, points: Tensor, velocities: Tensor, intensities: Tensor) -> Tensor:
        """The counts (rows, columns) of the camera `view`, with shot noise but before the sensor's own noise.

        Args:
            view: The camera's index.
            lit: A mask (N,) of the M tracers that are in the light.
            points: Their float64 positions (M, 3) in the middle of the exposure.
            velocities: (M, 3), in world units a frame.
            intensities: (M,), in counts.
        """
        optics = self.optics
        camera = self.cameras[view]
        assert camera.shape is not None
        height = (points[:, 2] - self.volume.centre[2]) / (self.volume.size[2] / 2)
        sheet = optics.sheet_edge ** height.square()
        light = 2 * math.pi * self.blob_width**2 * intensities * self.gains[view, lit] * sheet
        half_path = velocities * optics.exposure / 2
        streaks = camera(points + half_path) - camera(points - half_path)
        centres = camera(points)
        covariances = self._covariances(view, points, self.diameters[lit])
        image = draw_spots(centres, (1 - optics.halo) * light, covariances, streaks, camera.shape)
        if optics.halo:
            image += draw_spots(centres, optics.halo * light, optics.halo_width**2 * covariances, streaks, camera.shape)
        if optics.shot_noise:
            image = optics.shot_noise * torch.poisson(image / optics.shot_noise, self.generator)
        return image.float()

    def _covariances(self, view: int, points: Tensor, diameters: Tensor) -> Tensor:
        """The covariances (M, 2, 2) of the images of particles at rest, in square pixels."""
        optics = self.optics
        axis = self.cameras[view].matrix[2, :3]
        depth = (points - self.volume.centre) @ axis / (axis.abs() @ self.volume.size / 2)
        in_focus = self.blob_width**2 * (1 + optics.geometric_share * (diameters.square() - 1))
        blur = optics.defocus * torch.stack([depth + optics.astigmatism, depth - optics.astigmatism], 1)
        variances = in_focus[:, None] + blur.square()
        angle = math.radians(optics.slant) * (-1) ** view
        axes = points.new_tensor([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
        return (axes * variances[:, None]) @ axes.T
