"""Joint refinement: each frame proposes to the other what it has found, and ghosts find no partner."""

import torch
from torch import Tensor

from torchpiv.core import Event
from torchpiv.flow.pairing.matcher import Matcher
from torchpiv.flow.pairing.matching import predict
from torchpiv.reconstruction.cloud import Cloud
from torchpiv.reconstruction.loop import Reconstruction
from torchpiv.tracking.protocols import Revisable

_ALONE = 7  # rounds before the frames first consult each other
_BETWEEN = 1  # rounds of plain triangulation after each exchange
_MAX_CYCLES = 25
_HASTY = 0.03  # a pairing between rounds may stop once a pass gains under this share
_GAINING = 1.003  # the factor on the pairs that makes another cycle worthwhile, beyond what chance adds
_PATIENCE = 2  # cycles without that
_SURELY_INSIDE = 3  # standard deviations between a predicted partner and the volume's faces
_RIFE = 0.05  # a share of ghosts from which sorting them out by the images costs many true particles
_MOSTLY = 0.5  # the share of particles that must have a partner for the lack of one to count against the rest
_FAINTEST = 200  # 1 in so many of the paired is as faint as those that the images do not vouch for
_SUSPECT = 0.5  # the share of the unpaired that chance must account for, for all of them to be left out


def _lonely(count: int, paired: Tensor) -> Tensor:
    return torch.ones(count, dtype=torch.bool, device=paired.device).scatter(0, paired, False)


def _orphans(matcher: Matcher, loop: Revisable, side: int) -> tuple[Tensor, Cloud]:
    """The unpaired of frame `side` whose partner should be in view: their indices, and that partner."""
    assert matcher.prior is not None
    pairs, particles, sign = matcher.pairs, loop.particles, 1 - 2 * side
    index = _lonely(len(particles), pairs.second if side else pairs.first).nonzero()[:, 0]
    steps, covariance = predict(matcher.prior, pairs, particles.positions[index], sign / 2)
    landings = particles.positions[index] + sign * steps
    slack = _SURELY_INSIDE * covariance.diagonal(dim1=1, dim2=2).sqrt()
    volume = loop.rig.volume
    inside = volume.contains(landings - slack) & volume.contains(landings + slack)
    return index[inside], particles[index].changed(positions=landings)[inside]


def refine_jointly(first: Revisable, second: Revisable, matcher: Matcher) -> tuple[Reconstruction, Reconstruction]:
    """Reconstruct both frames with each other's help, and leave their pairs in `matcher`.

    The results leave out the particles that the pairing exposes as ghosts.
    """
    loops = first, second
    _exchange(loops, matcher)
    matcher.match(first.particles.positions, second.particles.positions)
    results, renumbered, counts = [], [], []
    for side, loop in enumerate(loops):
        paired = matcher.pairs.second if side else matcher.pairs.first
        keep, chance = loop.credible()
        if not loop.varied and loop.chance > _RIFE and len(paired) < (1 - loop.chance) * len(keep):
            keep[paired] = True  # enough are unpaired to account for all ghosts, so a partner is the better witness
        counts.append(int(keep.sum()))
        if matcher.prior is not None and keep[paired].sum() > _MOSTLY * counts[-1]:
            orphans, intensities = _orphans(matcher, loop, side)[0], loop.particles.intensities
            # Explained images with few chance matches vouch for a particle, unless it is faint and has looks.
            if loop.converged and chance * counts[-1] <= _SUSPECT * len(orphans):
                faint = intensities[paired].kthvalue(1 + len(paired) // _FAINTEST).values
                orphans = orphans[(intensities[orphans] < faint) & loop.varied]
            keep[orphans] = False
        keep &= loop.rig.volume.contains(loop.particles.positions)
        matcher.distrust(loop.loose()[paired])
        results.append(loop.report(keep, chance))
        renumbered.append(torch.where(keep, keep.cumsum(0) - 1, -1)[paired])
    matcher.renumber(*renumbered)
    matcher.counts = counts[0], counts[1]
    return results[0], results[1]


def _exchange(loops: tuple[Revisable, Revisable], matcher: Matcher) -> None:
    """Run both frames to their end, offering each the partners that the other's particles lack."""
    first, second = loops
    for loop in loops:
        loop.run(_ALONE - loop.rounds)
    best, idle = 0, 0
    for cycle in range(1, _MAX_CYCLES + 1):
        if all(loop.converged or loop.exhausted for loop in loops):
            break
        pairs = matcher.match(first.particles.positions, second.particles.positions, patience=_HASTY)
        matcher.callback(Event("joint", cycle, None, {"pairs": len(pairs)}))
        gain = _GAINING + (max(loop.chance for loop in loops if loop.varied) if first.varied else 0)
        best, idle = max(best, len(pairs)), 0 if len(pairs) > gain * best else idle + 1
        if matcher.prior is None or idle == _PATIENCE:
            break
        unpaired = [_orphans(matcher, loop, side) for side, loop in enumerate(loops)]
        for loop, (own, _), (_, offered) in zip(loops, unpaired, reversed(unpaired), strict=True):
            if not (loop.converged or loop.exhausted):
                loop.consider(offered, doubted=own)
                loop.run(_BETWEEN)
    for loop in loops:
        loop.run()
