"""Fourier modes on a periodic box that is larger than the volume, so that the volume itself stays open."""

import math

import torch
from torch import Tensor

from torchpiv.core import Volume
from torchpiv.errors import InputError
from torchpiv.fluid.linear import linear
from torchpiv.fluid.stencil import Stencil

CUTOFF = 0.8 * math.pi  # the largest wavenumber, a cell; the spectra are so steep that little is aliased
PADDING = 16  # cells in which the flow is free to join one face to the opposite one
_MAX_NODES = 100_000_000


def _quick_size(least: float) -> int:
    """The next even length with no prime factor above 7."""
    size = 2 * math.ceil(least / 2)
    while pow(210, 32, size):
        size += 2
    return size


class FourierBox:
    """Real fields of zero mean as M complex amplitudes: one of each conjugate pair within `CUTOFF`, in cells.

    Args:
        volume: What the box must hold, in its middle.
        cell: The distance between nodes in world units.
        dtype: Of the grids.

    Attributes:
        shape: The nodes along x, y and z.
        waves: (3, M) wave vectors; `wavenumbers` (M,) are their lengths.
        axes: (3, 3, M) for each mode three unit vectors, right-handed: the first along the wave, the others across it.
    """

    def __init__(self, volume: Volume, cell: float, dtype: torch.dtype = torch.float32) -> None:
        self.volume, self.cell, self.dtype, self.device = volume, cell, dtype, volume.min.device
        self.shape = tuple(_quick_size(length / cell + PADDING) for length in volume.size.tolist())
        if math.prod(self.shape) > _MAX_NODES:
            raise InputError(
                f"the fluid's grid of {' x '.join(map(str, self.shape))} nodes is over the limit of {_MAX_NODES:,}; "
                "choose a wider grid_step or a smaller volume"
            )
        self.origin = volume.centre - cell * (volume.min.new_tensor(self.shape) - 1) / 2
        nx, ny, nz = self.shape
        self._half = nx, ny, nz // 2 + 1
        counts = [torch.arange(n, device=self.device) for n in self._half]
        i, j, k = torch.meshgrid(
            (counts[0] + nx // 2) % nx - nx // 2, (counts[1] + ny // 2) % ny - ny // 2, counts[2], indexing="ij"
        )
        waves = torch.stack([i.double() / nx, j.double() / ny, k.double() / nz]) * (2 * math.pi)
        kept = (waves.square().sum(0) < CUTOFF**2) & ((k > 0) | (j > 0) | ((j == 0) & (i > 0)))
        self.orders, waves = torch.stack([i[kept], j[kept], k[kept]]), waves[:, kept]
        self._places, self._flat = kept.flatten().nonzero()[:, 0], (self.orders[2] == 0).nonzero()[:, 0]
        self._mirrors = (-self.orders[0, self._flat] % nx * ny + -self.orders[1, self._flat] % ny) * self._half[2]
        along = waves / waves.square().sum(0).sqrt()
        across = torch.linalg.cross(along, torch.zeros_like(along).scatter_(0, along.abs().argmin(0)[None], 1.0), dim=0)
        across = across / across.square().sum(0).sqrt()
        self.axes = torch.stack([along, across, torch.linalg.cross(along, across, dim=0)]).to(dtype)
        self.waves, self.wavenumbers = waves.to(dtype), waves.square().sum(0).sqrt().to(dtype)

    def cells(self, points: Tensor) -> Tensor:
        """World `points` (..., 3) in cells."""
        return (points - self.origin) / self.cell

    def lines(self) -> list[Tensor]:
        """The nodes' world coordinates along x, y and z."""
        steps = (torch.arange(n, device=self.device, dtype=torch.float64) for n in self.shape)
        return [start + self.cell * step for start, step in zip(self.origin, steps, strict=True)]

    def stencil(self, points: Tensor) -> Stencil:
        """What reads a grid at world `points` (N, 3), which must lie within three cells of the volume."""
        return Stencil(self.cells(points), self.shape, self.dtype)

    def shift(self, cells: Tensor) -> Tensor:
        """The factors (M,) that move a field by `cells` (3,)."""
        angles = -(cells.to(self.dtype) @ self.waves)
        return torch.complex(angles.cos(), angles.sin())

    def synthesize(self, amplitudes: Tensor) -> Tensor:
        """The field (nx, ny, nz) of `amplitudes` (M,)."""
        return linear(amplitudes, self._to_grid, lambda grid: self._to_modes(grid).mul_(2))

    def analyse(self, grid: Tensor) -> Tensor:
        """The amplitudes (M,) in `grid` (nx, ny, nz)."""
        nodes = math.prod(self.shape)
        return linear(grid, lambda grid: self._to_modes(grid).div_(nodes), lambda x: self._to_grid(x / (2 * nodes)))

    def _to_grid(self, amplitudes: Tensor) -> Tensor:
        spectrum = amplitudes.new_zeros(math.prod(self._half)).scatter_(0, self._places, amplitudes.resolve_conj())
        spectrum.scatter_(0, self._mirrors, amplitudes[self._flat].conj_physical())
        return torch.fft.irfftn(spectrum.view(self._half), self.shape, norm="forward")

    def _to_modes(self, grid: Tensor) -> Tensor:
        return torch.fft.rfftn(grid).flatten().gather(0, self._places)

    def blurred(self, grid: Tensor, width: float) -> Tensor:
        """`grid` under a Gaussian whose standard deviation is `width` cells."""
        return self.synthesize(self.analyse(grid) * torch.exp(-0.5 * (width * self.wavenumbers) ** 2)) + grid.mean()

    def resampled(self, grid: Tensor, shape: tuple[int, ...]) -> Tensor:
        """`grid` on the nodes of `shape` that span the volume, exactly."""
        for line, start, n in zip(self.volume.axes(shape), self.origin, self.shape, strict=True):
            offsets = ((line - start) / self.cell)[:, None] - torch.arange(n, device=self.device)
            kernel = torch.sinc(offsets) / torch.sinc(offsets / n) * torch.cos(math.pi * offsets / n)
            grid = torch.tensordot(grid, kernel.to(grid.dtype), ([0], [1]))
        return grid
