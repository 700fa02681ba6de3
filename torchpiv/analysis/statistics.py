"""The mean flow and Reynolds stresses of a sequence."""

import torch
from torch import Tensor

from torchpiv.core import FlowField
from torchpiv.core.field import interpolate
from torchpiv.errors import InputError

STRESSES = ("uu", "vv", "ww", "uv", "vw", "uw")


class FlowStatistics:
    """Running statistics, in constant memory, on the grid of the first field that is added.

    A node counts only in the fields that support it, so extrapolated values do not bias the result.
    `count` (nx, ny, nz) says in how many that was.
    """

    def __init__(self) -> None:
        self._first: FlowField | None = None

    def add(self, field: FlowField) -> None:
        """Take in one field, by Welford's update. Another grid is interpolated."""
        if self._first is None:
            self._first = field
            self._mean = torch.zeros_like(field.velocity, dtype=torch.float64)
            self._products = self._mean.new_zeros((*field.shape, len(STRESSES)))
            self.count = torch.zeros_like(self._mean[..., 0], dtype=torch.int32)
        first = self._first
        if field.volume.unit != first.volume.unit:
            raise InputError(f"fields in {first.volume.unit!r} and in {field.volume.unit!r} cannot be averaged")
        velocity = field.velocity
        counted = torch.ones_like(velocity[..., 0], dtype=torch.bool) if field.support is None else field.support
        if field.shape != first.shape or repr(field.volume) != repr(first.volume):
            nodes = first.volume.nodes(first.shape)
            velocity = field.at(nodes)
            counted = (interpolate(counted[..., None].float(), field.volume, nodes)[..., 0] > 0.5) & field.volume.grown(
                1e-9
            ).contains(nodes)
        self.count += counted
        before = (velocity - self._mean) * counted[..., None]
        self._mean += before / self.count.clamp_min(1)[..., None]
        after = velocity - self._mean
        for index, (a, b) in enumerate(map("uvw".index, name) for name in STRESSES):
            self._products[..., index] += before[..., a] * after[..., b]

    @property
    def mean(self) -> FlowField:
        """The mean velocity; zero and unsupported where no field counted."""
        if self._first is None:
            raise InputError("statistics need at least one field")
        first = self._first
        return FlowField(self._mean.float(), first.volume, first.dt, first.anchor, support=self.count > 0)

    @property
    def reynolds_stresses(self) -> Tensor:
        """(nx, ny, nz, 6): the mean products of the fluctuations, as uu, vv, ww, uv, vw and uw."""
        return (self._products / self.count.clamp_min(1)[..., None]).to(self.mean.velocity.dtype)
