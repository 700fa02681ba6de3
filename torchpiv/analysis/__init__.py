"""What is derived from velocity fields."""

from torchpiv.analysis.derivatives import divergence, q_criterion, velocity_gradient, vorticity
from torchpiv.analysis.statistics import FlowStatistics, FluidStatistics

__all__ = ["FlowStatistics", "FluidStatistics", "divergence", "q_criterion", "velocity_gradient", "vorticity"]
