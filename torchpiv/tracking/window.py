"""A window of two frames: each offers the other the partners that its particles lack, and ghosts find none."""

import torch
from torch import Tensor

from torchpiv.core import Event
from torchpiv.flow.pairing.matcher import Matcher
from torchpiv.flow.pairing.matching import predict
from torchpiv.reconstruction.cloud import Cloud
from torchpiv.reconstruction.loop import Reconstruction
from torchpiv.tracking.protocols import Revisable

ROUNDS_ALONE = 7  # before a frame that has not converged needs its neighbour
_HASTY = 0.03  # a pairing between rounds may stop once a pass gains under this share
_GAIN = 0.003  # in the number of pairs, that makes another exchange worthwhile
_PATIENCE = 2  # exchanges without that


def solve_window(first: Revisable, second: Revisable, matcher: Matcher) -> tuple[Reconstruction, Reconstruction]:
    """Reconstruct both frames with each other's help, and leave their pairs in `matcher`.

    A pair stands if the images vouch for either of its particles. The results leave out those that the pairing exposes
    as ghosts.
    """
    _exchange((first, second), matcher)
    pairs = matcher.match(first.particles.positions, second.particles.positions)
    results = []
    renumbered = []
    verdicts = first.credible(), second.credible()
    vouched = verdicts[0][0][pairs.first] | verdicts[1][0][pairs.second]
    for side, (loop, paired) in enumerate(((first, pairs.first), (second, pairs.second))):
        keep, fraction = verdicts[side]
        keep[paired] = vouched
        count = int(keep.sum())
        matcher.counts = (*matcher.counts[1:], count)
        if matcher.prior is not None and 2 * keep[paired].sum() > count:
            unpaired = _unpaired(matcher, loop, side)[0]
            # If the images are explained and ghosts are too few to account for the unpaired, only the faintest go.
            if loop.state.converged and 2 * fraction * count <= len(unpaired):
                intensities = loop.particles.intensities
                unpaired = unpaired[intensities[unpaired] < intensities[paired].kthvalue(1 + len(paired) // 200).values]
            keep[unpaired] = False
        keep &= loop.rig.volume.contains(loop.particles.positions)
        matcher.distrust(loop.poorly_placed()[paired])
        results.append(loop.result(loop.measured()[keep], fraction))
        renumbered.append(torch.where(keep, keep.cumsum(0) - 1, -1)[paired])
    matcher.renumber(*renumbered)
    return results[0], results[1]


def _unpaired(matcher: Matcher, loop: Revisable, side: int) -> tuple[Tensor, Cloud]:
    """Those of frame `side` whose missing partner is three deviations inside the volume: their indices, and it."""
    assert matcher.prior is not None
    pairs = matcher.pairs
    particles = loop.particles
    sign = 1 - 2 * side
    index = torch.ones_like(particles.decoy).scatter(0, pairs.second if side else pairs.first, False).nonzero()[:, 0]
    steps, covariance = predict(matcher.prior, pairs, particles.positions[index], sign / 2)
    predicted = particles.positions[index] + sign * steps
    slack = 3 * covariance.diagonal(dim1=1, dim2=2).sqrt()
    inside = loop.rig.volume.contains(predicted - slack) & loop.rig.volume.contains(predicted + slack)
    return index[inside], particles[index].changed(positions=predicted)[inside]


def _exchange(loops: tuple[Revisable, Revisable], matcher: Matcher) -> None:
    """Run both frames to their end. A predicted partner and its particle restart dimmed: only a real pair recovers."""
    for loop in loops:
        loop.run(ROUNDS_ALONE - loop.rounds)
    counts = [0]
    while not all(loop.finished for loop in loops):
        pairs = matcher.match(loops[0].particles.positions, loops[1].particles.positions, patience=_HASTY)
        matcher.callback(Event("joint", len(counts), None, {"pairs": len(pairs)}))
        counts.append(len(pairs))
        # Where images are irregular, a wrong guess can shape itself to stray light, so ghosts gain pairs too.
        gain = _GAIN + max(loop.ghost_fraction * loop.state.irregularity for loop in loops)
        if matcher.prior is None or max(counts[-_PATIENCE:]) <= (1 + gain) * max(counts[:-_PATIENCE], default=0):
            break
        unpaired = [_unpaired(matcher, loop, side) for side, loop in enumerate(loops)]
        for loop, (own, _), (_, offered) in zip(loops, unpaired, reversed(unpaired), strict=True):
            if not loop.finished:
                loop.offer(offered, own)
                loop.run(1)
    for loop in loops:
        loop.run()
