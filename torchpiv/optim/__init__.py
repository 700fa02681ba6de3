"""First-order optimizers as `torch.optim.Optimizer` classes, and proxes. Nothing here knows of PIV."""

from torchpiv.optim.base import Solution, Solver
from torchpiv.optim.chambolle_pock import ChambollePock, Composite
from torchpiv.optim.conjugate_gradient import ConjugateGradient
from torchpiv.optim.fista import FISTA
from torchpiv.optim.ipalm import IPALM
from torchpiv.optim.prox import NonNegativeL0

__all__ = ["FISTA", "IPALM", "ChambollePock", "Composite", "ConjugateGradient", "NonNegativeL0", "Solution", "Solver"]
