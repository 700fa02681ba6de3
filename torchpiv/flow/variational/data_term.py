"""The sparse data term: how unlike two frames' descriptors are at each node."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from torchpiv.core import Particles, Volume
from torchpiv.core.backend import fused
from torchpiv.flow.variational.descriptor import Descriptor
from torchpiv.flow.variational.similarity import NCC, SSD
from torchpiv.neighbors.cells import Cells

_CHUNK = 1 << 14  # nodes whose dense descriptors are held at a time
_SLAB = 1 << 17  # nodes at a time, so that only the solver's own grids are ever whole
_MOST_VERTICES = 2000  # that the fused kernel's table can number
Linearizer = Callable[[Tensor], tuple[Tensor, Tensor]]


class Expansion(NamedTuple):
    """A data cost about the displacement so far, in a further step of one world unit.

    Attributes:
        value: The mean cost.
        slope: Each node's gradient, (3, nx, ny, nz).
        curvature: (nx, ny, nz), at least 0. Without one, the solver limits each warp's step instead.
    """

    value: Tensor
    slope: Tensor
    curvature: Tensor | None = None


@runtime_checkable
class DataTerm(Protocol):
    """A module that gives the solver its data cost on a whole grid.

    Attributes:
        reach: Voxels within which a particle supports a node.
    """

    @property
    def reach(self) -> float: ...

    def on_grid(
        self, first: Particles, moved: Particles, second: Particles, box: Volume, v: Tensor, voxel: float
    ) -> Expansion:
        """The cost about `v`.

        Args:
            first: The earlier frame, with intensities whose mean is 1.
            moved: The same particles, carried by `v`.
            second: The later frame.
            box: Which the grid spans.
            v: The displacement so far, (3, nx, ny, nz), in cells.
            voxel: In world units, at this level of the pyramid.
        """


def slabs(box: Volume, shape: Sequence[int], dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
    """A few planes of a grid at a time, with their nodes (3, planes, ny, nz)."""
    x, y, z = (axis.to(dtype) for axis in box.axes(shape))
    count = max(1, _SLAB // (shape[1] * shape[2]))
    for planes in (slice(start, start + count) for start in range(0, shape[0], count)):
        yield planes, torch.stack(torch.meshgrid(x[planes], y, z, indexing="ij"))


class DescriptorCost(nn.Module):
    """Compares the first frame's descriptor at each centre with the second's at centre plus shift.

    As a `DataTerm` it takes its gradients from six costs at `probe` voxels, or from autograd if that is 0.
    """

    def __init__(self, descriptor: Descriptor, similarity: nn.Module, probe: float = 0.0) -> None:
        super().__init__()
        self.descriptor, self.similarity, self.probe = descriptor, similarity, probe

    @property
    def reach(self) -> float:
        """See `DataTerm`."""
        return self.descriptor.radius

    def on_grid(
        self, first: Particles, moved: Particles, second: Particles, box: Volume, v: Tensor, voxel: float
    ) -> Expansion:
        """See `DataTerm`. Both descriptors are taken at `x + v`."""
        at, shape = self.linearizer(moved, second, voxel, self.probe * voxel), v.shape[1:]
        cell = (box.size / (box.size.new_tensor(shape) - 1)).to(v.dtype)[:, None, None, None]
        total, slope = v.new_zeros(()), torch.empty_like(v)
        for planes, nodes in slabs(box, shape, v.dtype):
            costs, gradients = at(nodes.addcmul(v[:, planes], cell).flatten(1).T.contiguous())
            total, slope[:, planes] = total + costs.detach().sum(), gradients.T.view(nodes.shape)
        return Expansion(total / shape.numel(), slope)

    def forward(self, centres: Tensor, shifts: Tensor, first: Particles, second: Particles, voxel: float) -> Tensor:
        """Costs (M,) at `centres` (M, 3) for `shifts` (M, 3), with `voxel` world units to a voxel."""
        return self.similarity(self.descriptor(centres, first, voxel), self.descriptor(centres + shifts, second, voxel))

    def linearize(
        self, centres: Tensor, first: Particles, second: Particles, voxel: float, probe: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """Costs (M,) at zero shift, and their gradients (M, 3) in the shift, in bounded memory.

        With a `probe` length, the gradient is the least-squares fit to the six costs at that distance
        along the axes; otherwise it comes from autograd. If gradients are being recorded, both results
        are differentiable in the particles and in the similarity's parameters.
        """
        return self.linearizer(first, second, voxel, probe)(centres)

    def linearizer(self, first: Particles, second: Particles, voxel: float, probe: float = 0.0) -> Linearizer:
        """`linearize` as a function of the centres alone, for which the particles are sorted once."""
        built_in = type(self.similarity) in (SSD, NCC) and type(self.descriptor) is Descriptor
        built_in = built_in and len(self.descriptor.vertices) <= _MOST_VERTICES
        inputs = (first.positions, first.intensities, second.positions, second.intensities, *self.parameters())
        quick = functools.cache(lambda kind: self._fused(first, second, voxel, probe, kind))

        def linearize(centres: Tensor) -> tuple[Tensor, Tensor]:
            record = torch.is_grad_enabled() and any(t.requires_grad for t in (centres, *inputs))
            if fused(centres) and built_in and not record and len(first) and len(second):
                return quick(centres.dtype)(centres)
            parts = [self._linearize(chunk, first, second, voxel, probe, record) for chunk in centres.split(_CHUNK)]
            return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

        return linearize

    def _linearize(
        self, centres: Tensor, first: Particles, second: Particles, voxel: float, probe: float, record: bool
    ) -> tuple[Tensor, Tensor]:
        with torch.set_grad_enabled(record):
            low, high = centres.detach().aminmax(dim=0)
            reach = self.descriptor.radius * voxel + probe
            first, second = (
                frame[((frame.positions > low - reach) & (frame.positions < high + reach)).all(1)]
                for frame in (first, second)
            )
            reference = self.descriptor(centres, first, voxel)

            def cost(shifts: Tensor) -> Tensor:
                value = self.similarity(reference, self.descriptor(centres + shifts, second, voxel))
                if value.shape != (len(centres),):
                    raise ValueError(f"a similarity must return one cost for each row, not {tuple(value.shape)}")
                return value

            shifts = torch.zeros_like(centres)
            if probe:
                steps = probe * torch.eye(3, dtype=centres.dtype, device=centres.device)
                return cost(shifts), torch.stack([cost(step) - cost(-step) for step in steps], 1) / (2 * probe)
        with torch.enable_grad():
            costs = cost(shifts.requires_grad_())
            (gradients,) = torch.autograd.grad(costs.sum(), shifts, create_graph=record)
        return costs if record else costs.detach(), gradients

    def _fused(self, first: Particles, second: Particles, voxel: float, probe: float, kind: torch.dtype) -> Linearizer:
        from torchpiv.kernels import descriptor as kernel

        descriptor = self.descriptor
        cells = Cells.covering(descriptor.radius * voxel, first.positions, second.positions)
        frames = []
        for frame in (first, second):
            order, starts = cells.sort(frame.positions)
            table = torch.cat([(frame.positions - cells.origin) / voxel, frame.intensities[:, None]], 1)
            frames.append((table.to(kind)[order], starts))
        layout = descriptor.vertices, descriptor.weights, descriptor.k, descriptor.radius
        least = self.similarity.floor if isinstance(self.similarity, NCC) else -1.0

        def linearize(centres: Tensor) -> tuple[Tensor, Tensor]:
            nodes, grid = (centres - cells.origin.to(kind)).div_(voxel), (cells.shape, cells.size / voxel)
            costs, gradients = kernel.linearize(nodes, frames, grid, layout, least, probe / voxel)
            return costs, gradients.div_(voxel)

        return linearize
