"""What is derived from velocity fields."""

from torchpiv.analysis.derivatives import divergence, q_criterion, velocity_gradient, vorticity
from torchpiv.analysis.statistics import FlowStatistics

__all__ = ["FlowStatistics", "divergence", "q_criterion", "velocity_gradient", "vorticity"]
