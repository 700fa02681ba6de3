"""A film between two frames, in a form that can be stored."""

from collections.abc import Mapping

from torch import Tensor

from torchpiv.flow.field.prior import Prior
from torchpiv.reconstruction.cloud import Cloud
from torchpiv.tracking.film.film import Film
from torchpiv.tracking.film.follower import Front
from torchpiv.tracking.film.sightings import Sightings
from torchpiv.tracking.smoothing.motion import Motion


def saved(film: Film, since: int) -> dict[str, Tensor]:
    """All that `restore` needs, with the sightings from frame `since` on."""
    kept = {frame: sightings for frame, sightings in film.sightings.items() if frame >= since}
    named = {f"{frame}.{name}": column for frame, own in kept.items() for name, column in own._asdict().items()}
    if not kept:
        return {}
    whole, real = next(iter(kept.values()))[:2]
    named |= {"counters": whole.new_tensor([film.next, film.follower.count]), "frames": whole.new_tensor(sorted(kept))}
    if (front := film.front) is not None:
        cloud, prior = front.cloud, front.prior
        named |= {"numbers": front.numbers, "missed": front.missed, "basis": whole.new_tensor(front.basis)}
        named |= {"positions": cloud.positions, "intensities": cloud.intensities}
        named |= {f"optics.{name}": value for name, value in front.optics.items()}
        named |= {} if cloud.looks is None else {"looks": cloud.looks}
        if prior is not None and front.motion is not None:
            named["motion"] = real.new_tensor(front.motion.packed())
            named["prior"] = real.new_tensor([prior.length, prior.compressibility, *prior.noise, *prior.variances])
    return named


def restore(film: Film, named: Mapping[str, Tensor]) -> None:
    """Let a new `film` go on from what another `saved`."""
    film.next, film.follower.count = named["counters"].tolist()
    for frame in named["frames"].tolist():
        film.sightings[frame] = Sightings(*(named[f"{frame}.{name}"] for name in Sightings._fields))
    if "numbers" not in named:
        return
    motion = prior = None
    if "prior" in named:
        length, compressibility, x, y, z, *variances = named["prior"].tolist()
        prior = Prior(length, tuple(variances), (x, y, z), compressibility)
        motion = Motion.unpacked(named["motion"].tolist())
    cloud = Cloud(named["positions"], named["intensities"], looks=named.get("looks"))
    optics = {name.removeprefix("optics."): value for name, value in named.items() if name.startswith("optics.")}
    film.front = Front(named["numbers"], cloud, named["missed"], optics, motion, prior, int(named["basis"]))
