"""The velocity field between two frames of a time-resolved sequence."""

from torchpiv.core import Callback, Pairs, Tracks, Volume
from torchpiv.flow import FlowEstimate
from torchpiv.flow.solids import without_solids
from torchpiv.tracking.protocols import Pairing
from torchpiv.tracking.sequence.detections import common
from torchpiv.walls import Walls

_UNCERTAIN = 4.0  # times the median position uncertainty: such a pair would bias a fit that weighs all pairs equally


def field_between(
    first: Tracks,
    second: Tracks,
    counts: tuple[int, int],
    method: Pairing,
    volume: Volume,
    dt: float,
    grid_spacing: float | None,
    callback: Callback,
    walls: Walls | None = None,
) -> FlowEstimate:
    """From the smoothed tracks of two frames `dt` seconds apart, which hold `counts` particles in all."""
    pairs = Pairs.between(first.positions, second.positions, *common(first.numbers, second.numbers))
    matcher = method.matcher(grid_spacing, callback)
    matcher.adopt(pairs, counts)
    if first.std is not None and second.std is not None and matcher.prior is not None:
        std = first.std[matcher.pairs.first, 0].maximum(second.std[matcher.pairs.second, 0]).norm(dim=1)
        matcher.distrust(std > _UNCERTAIN * std.median())
    walls = walls and walls.facing(first.positions)
    return without_solids(matcher.fit(volume, dt, walls), walls)
