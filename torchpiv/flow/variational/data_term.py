"""The sparse data term: how unlike two frames' descriptors are at each node."""

import torch
from torch import Tensor, nn

from torchpiv.core import Particles
from torchpiv.core.backend import fused
from torchpiv.flow.variational.descriptor import Descriptor
from torchpiv.flow.variational.similarity import NCC, SSD
from torchpiv.neighbors.cells import Cells

_CHUNK = 1 << 14  # nodes whose dense descriptors are held at a time


class DescriptorCost(nn.Module):
    """Compares the first frame's descriptor at each centre with the second's at centre plus shift."""

    def __init__(self, descriptor: Descriptor, similarity: nn.Module) -> None:
        super().__init__()
        self.descriptor, self.similarity = descriptor, similarity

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
        inputs = (centres, first.positions, first.intensities, second.positions, second.intensities)
        record = torch.is_grad_enabled() and any(t.requires_grad for t in (*inputs, *self.parameters()))
        built_in = type(self.similarity) in (SSD, NCC) and type(self.descriptor) is Descriptor
        if fused(centres) and built_in and not record and self.descriptor.k <= 8 and len(first) and len(second):
            return self._fused(centres, first, second, voxel, probe)
        parts = [self._linearize(chunk, first, second, voxel, probe, record) for chunk in centres.split(_CHUNK)]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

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

    def _fused(
        self, centres: Tensor, first: Particles, second: Particles, voxel: float, probe: float
    ) -> tuple[Tensor, Tensor]:
        from torchpiv.kernels import descriptor as kernel

        descriptor = self.descriptor
        cells = Cells.covering(descriptor.radius * voxel, first.positions, second.positions)
        frames = []
        for frame in (first, second):
            order, starts = cells.sort(frame.positions)
            table = torch.cat([(frame.positions - cells.origin) / voxel, frame.intensities[:, None]], 1)
            frames.append((table.to(centres.dtype)[order], starts))
        costs, gradients = kernel.linearize(
            (centres - cells.origin.to(centres.dtype)).div_(voxel),
            frames,
            (cells.shape, cells.size / voxel),
            (descriptor.vertices, descriptor.weights, descriptor.k, descriptor.radius),
            self.similarity.floor if isinstance(self.similarity, NCC) else -1.0,
            probe / voxel,
        )
        return costs, gradients.div_(voxel)
