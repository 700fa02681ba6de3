"""Tracks to velocity, acceleration and pressure, by fitting the Navier-Stokes equations to them."""

from torchpiv.fluid.assimilation import Assimilation, assimilate_tracks
from torchpiv.fluid.box import FourierBox
from torchpiv.fluid.energies import Misfit, PoissonResidual, SpectralPrior, TransportResidual
from torchpiv.fluid.settings import FluidSettings
from torchpiv.fluid.window import WindowEnergy

__all__ = [
    "Assimilation",
    "FluidSettings",
    "FourierBox",
    "Misfit",
    "PoissonResidual",
    "SpectralPrior",
    "TransportResidual",
    "WindowEnergy",
    "assimilate_tracks",
]
