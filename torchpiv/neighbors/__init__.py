"""Neighbour searches and reductions over point clouds."""

from torchpiv.neighbors.search import nearest, radius_pairs, radius_sum

__all__ = ["nearest", "radius_pairs", "radius_sum"]
