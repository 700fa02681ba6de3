"""The energy of a flow over a window of frames."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchpiv.fluid.box import FourierBox
from torchpiv.fluid.energies import (
    Advection,
    Misfit,
    PoissonResidual,
    Samples,
    SpectralPrior,
    Synthesis,
    TransportResidual,
)

Terms = dict[str, Tensor]


class WindowEnergy(nn.Module):
    """Misfit to the tracers, the prior, and the residuals of the Navier-Stokes equations, in cells and frames.

    Its variables are `modes` (T, 3, M) and `means` (T, 2, 3), as `Synthesis` takes them for each frame.

    Args:
        box: Whose modes they are.
        variances: (3, M) of the modes, for the prior.
        mask: (nx, ny, nz) where the equations hold.
        viscosity: In cells squared a frame.
        drift: (3,) the velocity that the flow's is relative to.
        forces: For each frame the modes (3, M) of the known force, along their axes; or nothing.

    Attributes:
        samples: For each frame, the `Samples` of velocity and of surface force.
        no_slip: `Samples` of velocity that hold in every frame, if there are walls.
        weights: Of the mean squares of the "poisson" and "transport" residuals. While it is empty, they are left out.
    """

    def __init__(
        self,
        box: FourierBox,
        variances: Tensor,
        mask: Tensor,
        viscosity: float,
        drift: Tensor,
        forces: Sequence[Tensor] = (),
    ) -> None:
        super().__init__()
        self.box, self.viscosity, self.drift, self.forces = box, viscosity, drift, forces
        self.synthesis, self.misfit, self.prior = Synthesis(box, viscosity), Misfit(), SpectralPrior(variances)
        self.advection, self.poisson = Advection(box), PoissonResidual(box, mask)
        self.transport = TransportResidual(box, mask, viscosity, drift)
        self.samples: list[tuple[Samples, Samples]] = []
        self.no_slip: Samples | None = None
        self.weights: dict[str, float] = {}

    def inertia(self, index: int, velocity: list[Tensor]) -> Tensor:
        """The modes (3, M) of the advection by three `velocity` grids, less the force in frame `index`."""
        advection = self.advection(velocity)
        return advection - self.forces[index] if self.forces else advection

    def _frame(self, index: int, modes: Tensor, means: Tensor) -> tuple[Terms, tuple[Tensor, ...]]:
        """One frame's own terms, and what the transport needs of it."""
        instant = self.synthesis(modes, means)
        velocity, surface_force = self.samples[index]
        terms = {
            "velocity": self.misfit(instant.velocity, velocity),
            "stress": self.misfit(instant.surface_force, surface_force),
        }
        terms["prior"] = self.prior(modes)
        if self.no_slip is not None:
            terms["no slip"] = self.misfit(instant.velocity, self.no_slip)
        if not self.weights:
            return terms, ()
        inertia = self.inertia(index, instant.velocity)
        return terms | {"poisson": self.weights["poisson"] * self.poisson(modes, inertia)}, (modes, inertia)

    def terms(self, modes: Tensor, means: Tensor) -> Terms:
        """Each part of the energy, summed over the frames. The misfit of the surface force has the key "stress"."""
        totals: Terms = defaultdict(lambda: means.new_zeros((), dtype=torch.float64))
        last: tuple[Tensor, ...] = ()
        for index, own in enumerate(zip(modes, means, strict=True)):
            terms, link = self._frame(index, *own)
            if last:
                terms["transport"] = self.weights["transport"] * self.transport(*last, *link)
            totals |= {name: totals[name] + term for name, term in terms.items()}
            last = link
        return dict(totals)

    def forward(self, modes: Tensor, means: Tensor) -> Tensor:
        """The energy."""
        return torch.stack(list(self.terms(modes, means).values())).sum()

    @torch.enable_grad()
    def differentiate_(self, modes: Tensor, means: Tensor) -> Terms:
        """Replace `modes` and `means` by the energy's gradients in them, and return its `terms`.

        Autograd runs over two frames at a time, so that its memory does not grow with the window.
        """
        totals: Terms = defaultdict(lambda: means.new_zeros((), dtype=torch.float64))

        def finish(index: int, leaves: list[Tensor], terms: Terms, link: tuple, cut: list[Tensor]) -> None:
            linked = [(x, end.grad) for x, end in zip(link, cut, strict=True) if end.grad is not None]
            outputs, slopes = zip((sum(terms.values()), None), *linked, strict=True)
            modes[index], means[index] = torch.autograd.grad(outputs, leaves, slopes)
            totals.update({name: totals[name] + term.detach() for name, term in terms.items()})

        last = None
        for index, own in enumerate(zip(modes, means, strict=True)):
            leaves = [x.detach().clone().requires_grad_() for x in own]
            terms, link = self._frame(index, *leaves)
            cut = [x.detach().requires_grad_() for x in link]
            if last is not None:
                if link:
                    transport = self.weights["transport"] * self.transport(*last[-1], *cut)
                    transport.backward()
                    totals["transport"] = totals["transport"] + transport.detach()
                finish(*last)
            last = index, leaves, terms, link, cut
        assert last is not None
        finish(*last)
        return dict(totals)
