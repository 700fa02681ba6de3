"""The means and second moments of a sequence."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpiv.core import FlowField, FluidField, Volume
from torchpiv.core.field import interpolate
from torchpiv.errors import InputError

STRESSES = ("uu", "vv", "ww", "uv", "vw", "uw")
_CHANNELS = "uvwp"  # and after them the acceleration, of which only the mean is kept


class _Moments:
    """Running means of C channels, and of the `products` of their fluctuations, on the first field's grid."""

    def __init__(self, products: Sequence[str]) -> None:
        self._pairs = [tuple(map(_CHANNELS.index, name)) for name in products]
        self._first: FlowField | None = None

    def _add(self, field: FlowField, values: Tensor) -> None:
        """Take in `values` (nx, ny, nz, C) on the grid of `field`, by Welford's update."""
        if self._first is None:
            self._first = field
            self._mean = torch.zeros_like(values, dtype=torch.float64)
            self._products = self._mean.new_zeros((*field.shape, len(self._pairs)))
            self.count = torch.zeros_like(self._mean[..., 0], dtype=torch.int32)
        first = self._first
        if field.volume.unit != first.volume.unit:
            raise InputError(f"fields in {first.volume.unit!r} and in {field.volume.unit!r} cannot be averaged")
        counted = torch.ones_like(values[..., 0], dtype=torch.bool) if field.support is None else field.support
        if field.shape != first.shape or repr(field.volume) != repr(first.volume):
            values, counted = _regridded(values, counted, field.volume, first.volume.nodes(first.shape))
        self.count += counted
        before = (values - self._mean) * counted[..., None]
        self._mean += before / self.count.clamp_min(1)[..., None]
        after = values - self._mean
        for index, (a, b) in enumerate(self._pairs):
            self._products[..., index] += before[..., a] * after[..., b]

    def _mean_flow(self) -> FlowField:
        if (first := self._first) is None:
            raise InputError("statistics need at least one field")
        return FlowField(self._mean[..., :3].float(), first.volume, first.dt, first.anchor, support=self.count > 0)

    def _covariances(self, which: slice) -> Tensor:
        dtype = self._mean_flow().velocity.dtype
        return (self._products[..., which] / self.count.clamp_min(1)[..., None]).to(dtype)

    @property
    def reynolds_stresses(self) -> Tensor:
        """(nx, ny, nz, 6): the mean products of the fluctuations, as uu, vv, ww, uv, vw and uw."""
        return self._covariances(slice(len(STRESSES)))


def _regridded(values: Tensor, support: Tensor, volume: Volume, nodes: Tensor) -> tuple[Tensor, Tensor]:
    supported = interpolate(support[..., None].float(), volume, nodes)[..., 0] > 0.5
    return interpolate(values, volume, nodes), supported & volume.grown(1e-9).contains(nodes)


class FlowStatistics(_Moments):
    """Running statistics, in constant memory, on the grid of the first field that is added.

    A node counts only in the fields that support it, so extrapolated values do not bias the result.
    `count` (nx, ny, nz) says in how many that was.
    """

    def __init__(self) -> None:
        super().__init__(STRESSES)

    def add(self, field: FlowField) -> None:
        """Take in one field. Another grid is interpolated."""
        self._add(field, field.velocity)

    @property
    def mean(self) -> FlowField:
        """The mean velocity; zero and unsupported where no field counted."""
        return self._mean_flow()


class FluidStatistics(_Moments):
    """Like `FlowStatistics`, with acceleration and pressure. Pressure is over the density, as in the fields."""

    def __init__(self) -> None:
        super().__init__((*STRESSES, "pu", "pv", "pw", "pp"))

    def add(self, field: FluidField) -> None:
        """Take in one field. Another grid is interpolated."""
        self._add(field.flow(), torch.cat([field.velocity, field.pressure[..., None], field.acceleration], 3))

    @property
    def mean(self) -> FluidField:
        """The mean velocity, acceleration and pressure; zero and unsupported where no field counted."""
        flow, mean = self._mean_flow(), self._mean.float()
        return FluidField(flow.velocity, mean[..., 4:], mean[..., 3], self.count > 0, flow.volume)

    @property
    def pressure_flux(self) -> Tensor:
        """(nx, ny, nz, 3): the mean products of the pressure's fluctuation with those of u, v and w."""
        return self._covariances(slice(len(STRESSES), -1))

    @property
    def pressure_std(self) -> Tensor:
        """(nx, ny, nz): the root of the pressure's mean squared fluctuation."""
        return self._covariances(slice(-1, None))[..., 0].clamp_min(0).sqrt()
