"""Greedy one-to-one assignment."""

import torch
from torch import Tensor

from torchpiv.core.backend import fused
from torchpiv.neighbors.cells import stable_order


def claim(wanted: Tensor, costs: Tensor, uses: int = 1) -> Tensor:
    """Accept candidates from the cheapest up, so that no item is used twice.

    Args:
        wanted: (N, K) the item that each candidate needs from each of K pools; negative for none.
        costs: (N,), compared in float32.
        uses: Repeat among the rest up to this many times, at most 8, so that an item serves that often.

    Returns:
        (N,) True for the accepted.
    """
    chosen = torch.zeros(len(wanted), dtype=torch.bool, device=wanted.device)
    if not len(wanted):
        return chosen
    order, size = stable_order(costs.float()), max(int(wanted.max()), 0) + 1
    if fused(costs):
        from torchpiv.kernels import claims as kernel

        return kernel.claim(wanted, order, size, uses)
    if uses > 1:
        chosen = claim(wanted, costs)
        return chosen.masked_scatter(~chosen, claim(wanted[~chosen], costs[~chosen], uses - 1))
    # A candidate that comes first in line for all its items wins, whatever the others do.
    items = wanted.clamp_min(0) + size * torch.arange(wanted.shape[1], device=wanted.device)
    while len(order):
        mine, needed = items[order], wanted[order] >= 0
        place = torch.arange(len(order), device=order.device)[:, None].expand_as(mine)
        first = place.new_full((size * wanted.shape[1],), len(order))
        first.scatter_reduce_(0, mine[needed], place[needed], "amin")
        wins = ((first[mine] == place) | ~needed).all(1)
        chosen[order[wins]] = True
        taken = torch.zeros_like(first, dtype=torch.bool)
        taken[mine[wins][needed[wins]]] = True
        order = order[~wins & ~(taken[mine] & needed).any(1)]
    return chosen
