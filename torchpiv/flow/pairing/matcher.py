"""The default flow: from particles, through pairs, to a field with its uncertainty."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchpiv.core import FlowField, Pairs, Volume
from torchpiv.core.events import Callback
from torchpiv.errors import InputError, doubt, require_positive
from torchpiv.flow.estimate import FlowEstimate
from torchpiv.flow.field.fitting import fit_displacements
from torchpiv.flow.field.likelihood import PriorSearch, mahalanobis, subsample
from torchpiv.flow.field.no_slip import wall_layers
from torchpiv.flow.field.prior import Prior
from torchpiv.flow.field.uncertainty import cross_validate, shortfall, uncertainty
from torchpiv.flow.method import FlowMethod, FlowProblem
from torchpiv.flow.pairing.matching import grow_pairs, predict
from torchpiv.flow.pairing.seeds import carried_pairs, seed_pairs
from torchpiv.neighbors.cells import spatial_order
from torchpiv.neighbors.spacing import typical_spacing
from torchpiv.walls import Walls

_NODES_PER_SPACING = 3.2  # finer gains under 1% once the grid is interpolated trilinearly
_OUTLIER = 7.0**2  # a pair this far from its prediction has a misplaced particle, and would bend a Gaussian fit
_CHECKED = 2000  # pairs at which the fit is compared with its data
_FEWEST = 4  # pairs that say anything about a field
_MIN_NODES = 40  # along the longest edge


@dataclass(frozen=True)
class PairSettings(FlowMethod):
    """The default flow: pairs, and a field fitted to them. Lengths are in world units; None is estimated.

    Attributes:
        compressibility: 0 keeps the field divergence-free; more softens that, and 1 switches it off.
        grid_spacing: Of the result; by default under a third of the distance between pairs.
        max_displacement: The furthest that a particle may move between the frames.
        smoothing_length: The size of the smallest eddies.
        displacement_noise: The standard deviation of each component of a pair's displacement.
        tracks: False takes a film two frames at a time, instead of following its particles through it.
        motion_prior: Any module that is called like a `tracking.MotionPrior`, which is the default.
    """

    compressibility: float = 0.0
    grid_spacing: float | None = None
    max_displacement: float | None = None
    smoothing_length: float | None = None
    displacement_noise: float | None = None
    tracks: bool | None = None
    motion_prior: nn.Module | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.compressibility, int | float) or not 0 <= self.compressibility <= 1:
            raise InputError(f"compressibility must be from 0 to 1, not {self.compressibility!r}")
        require_positive(grid_spacing=self.grid_spacing, max_displacement=self.max_displacement)
        require_positive(smoothing_length=self.smoothing_length, displacement_noise=self.displacement_noise)
        if not isinstance(self.tracks, bool | None):
            raise InputError(f"tracks must be true or false, not {self.tracks!r}")
        if not isinstance(self.motion_prior, nn.Module | None):
            raise InputError(f"motion_prior must be a module, given in Python, not {self.motion_prior!r}")

    def estimate(self, problem: FlowProblem, callback: Callback) -> FlowEstimate:
        """See `FlowMethod`."""
        matcher = self.matcher(problem.grid_spacing, callback)
        matcher.match(problem.first.positions, problem.second.positions)
        return matcher.fit(problem.volume, problem.dt, problem.walls)

    def node_spacing(self, voxel: float) -> float | None:
        """See `FlowMethod`."""
        return self.grid_spacing

    def matcher(self, grid_spacing: float | None, callback: Callback) -> "Matcher":
        """For one pair of frames, in a run whose other fields have this `grid_spacing`."""
        return Matcher(replace(self, grid_spacing=self.grid_spacing or grid_spacing), callback)


class Matcher:
    """Pairs the particles of two frames, again whenever they change, and fits the field.

    `guess`, if set, holds positions (M, 3) in the first frame and the steps expected of them. After a
    pairing, `tracks` holds the second frame's paired particles, as indices, and the steps that brought them.
    """

    def __init__(self, settings: PairSettings, callback: Callback) -> None:
        self.settings, self.callback = settings, callback
        self.search = PriorSearch(settings.compressibility, settings.smoothing_length, settings.displacement_noise)
        self.prior: Prior | None = None
        self.guess: tuple[Tensor, Tensor] | None = None

    def match(self, first: Tensor, second: Tensor, patience: float = 5e-4) -> Pairs:
        """Pair positions `first` (N, 3) and `second`."""
        order = spatial_order(first)
        first, second = first.detach().double()[order], second.detach().double()
        reach = self.settings.max_displacement or math.inf
        seeds = carried_pairs(first, second, *self.guess) if self.guess else None
        seeds = seed_pairs(first, second, reach) if seeds is None else seeds
        pairs, self.surprise, self.prior = grow_pairs(first, second, seeds, self.search, reach, self.callback, patience)
        self.pairs = Pairs(order[pairs.first], pairs.second, pairs.positions, pairs.displacements)
        self.counts, self.tracks = (len(first), len(second)), (pairs.second, pairs.displacements)
        return self.pairs

    def adopt(self, pairs: Pairs, counts: tuple[int, int]) -> None:
        """Take `pairs` that are known, between frames of `counts` particles, in place of a `match`."""
        self.pairs, self.counts = pairs[spatial_order(pairs.positions)], counts
        if len(pairs) >= _FEWEST:
            pairs, own = self.pairs, torch.arange(len(pairs), device=pairs.first.device)
            self.prior = self.search(pairs.positions, pairs.displacements, samples=500, steps=12)
            steps, covariance = predict(self.prior, pairs, pairs.positions - pairs.displacements / 2, own=own)
            self.surprise = mahalanobis(pairs.displacements - steps, covariance)[0]

    def distrust(self, pairs: Tensor) -> None:
        """Count the `pairs` (M,) that are True as outliers."""
        self.surprise = self.surprise.masked_fill(pairs, _OUTLIER)

    def renumber(self, first: Tensor, second: Tensor) -> None:
        """Give the pairs' particles new indices (M,), and drop the pairs that get a negative one."""
        kept = (first >= 0) & (second >= 0)
        self.pairs, self.surprise = replace(self.pairs, first=first, second=second)[kept], self.surprise[kept]
        self.prior = self.prior if len(self.pairs) >= _FEWEST else None

    def fit(self, volume: Volume, dt: float, walls: Walls | None = None) -> FlowEstimate:
        """The field over `volume` that the last pairs imply, with no slip at `walls`, which face the particles."""
        pairs, settings = self.pairs, self.settings
        spacing = typical_spacing(pairs.positions) or float((volume.size.prod() / max(*self.counts, 1)) ** (1 / 3))
        mean_spacing = float((volume.size.prod() / max(len(pairs), 1)) ** (1 / 3))
        automatic = min(max(spacing, mean_spacing / 2) / _NODES_PER_SPACING, float(volume.size.max()) / _MIN_NODES)
        step = settings.grid_spacing or automatic
        shape = volume.grid_shape(step)
        if self.prior is None:
            doubt(
                "no particles could be paired, so no velocity was measured: the frames are "
                "unrelated, the motion is over about 8 particle spacings, or there are too few particles"
            )
            zero = volume.size.new_zeros((*shape, 3), dtype=torch.float32)
            field = FlowField(zero, volume, dt, 0.5, zero + 8 * spacing / dt, zero[..., 0] > 0)
            return FlowEstimate(field, pairs, estimated={"grid_spacing": step})
        if settings.smoothing_length and settings.smoothing_length < spacing / 6:
            raise InputError(
                f"smoothing_length {settings.smoothing_length:g} is far below what pairs {spacing:.3g} "
                f"apart resolve; use at least {spacing / 6:.3g}"
            )
        share = len(pairs) / max(min(self.counts), 1)
        if share < 0.5:
            doubt(
                f"only {share:.0%} of the particles found a partner: many are ghosts, or the motion is too "
                "irregular for this time step; trust the field only where `support` is set"
            )
        sound = pairs[self.surprise < _OUTLIER]
        sound = sound if len(sound) > 0.8 * len(pairs) else pairs
        layers = walls and wall_layers(walls, self.prior, sound, spacing)
        judged, factors = layers.freed(pairs) if layers else (pairs, None)
        sound = layers.freed(sound)[0] if layers else sound
        if layers and len(sound) < _FEWEST:
            raise InputError("the walls leave almost no paired particles in the fluid; check their positions and unit")
        prior = self.search(sound.positions, sound.displacements, samples=2000, steps=20)
        nodes = volume.nodes(shape).view(-1, 3)
        some = sound[subsample(len(sound), _CHECKED, nodes.device)]
        steps, fitted = fit_displacements(
            prior, sound.positions, sound.displacements, torch.cat([nodes, some.positions]), self.callback
        ).split([len(nodes), len(some)])
        std, support = uncertainty(prior, sound, volume, shape, spacing)
        error, surer = cross_validate(prior, judged, factors)
        std = std.mul_(surer).hypot_(shortfall(prior, some.displacements - fitted).float())
        if layers:
            factor = layers.factor(nodes)[:, None]
            steps, std = steps * factor, std * factor.view(*shape, 1).float()
        field = FlowField(steps.float().view(*shape, 3) / dt, volume, dt, 0.5, std / dt, support)
        estimated: dict[str, float | list[float]] = {
            "grid_spacing": step,
            "pair_spacing": spacing,
            "paired_share": share,
            "max_displacement": float(pairs.displacements.norm(dim=1).max()),
            "smoothing_length": prior.length,
            "layer_std": [math.sqrt(variance) for variance in prior.variances],
            "displacement_noise": [math.sqrt(variance) for variance in prior.noise],
        }
        estimated |= {"wall_layer": layers.thicknesses} if layers else {}
        return FlowEstimate(field, pairs, error / dt, estimated)
