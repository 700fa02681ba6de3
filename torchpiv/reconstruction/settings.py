"""Settings of the reconstruction methods."""

from dataclasses import dataclass

from torchpiv.errors import InputError, require_count, require_positive


@dataclass(frozen=True)
class AdaptiveSettings:
    """The default reconstruction, which takes its thresholds from the residual images.

    Attributes:
        rounds: The most rounds of proposal and refinement; it stops sooner when it converges or stalls.
        steps: iPALM steps in each round.
        tolerance: The largest reprojection error of a candidate, in pixels.
        min_intensity: Drop particles dimmer than this share of a typical one. By default the cut
            follows the noise, the residual and the intensities found.
        self_calibrate: Correct the cameras if the images call for it.
    """

    rounds: int = 80
    steps: int = 9
    tolerance: float = 1.2
    min_intensity: float | None = None
    self_calibrate: bool = True

    def __post_init__(self) -> None:
        require_count(rounds=self.rounds, steps=self.steps)
        require_positive(tolerance=self.tolerance, min_intensity=self.min_intensity)
        if not isinstance(self.self_calibrate, bool):
            raise InputError(f"self_calibrate must be true or false, not {self.self_calibrate!r}")


@dataclass(frozen=True)
class IPRSettings:
    """Iterative particle reconstruction as published. Intensities are in units of a typical peak.

    Attributes:
        rounds: Rounds of triangulation.
        steps: iPALM steps in each round.
        threshold: The lowest peak, theta; raised to 3 standard deviations of the noise if that is more.
        first_tolerance: The largest reprojection error in the first round, epsilon, in pixels.
        last_tolerance: The same in the last round.
        sparsity: The price of a particle, eta. The paper gives no value.
    """

    rounds: int = 24
    steps: int = 40
    threshold: float = 0.04
    first_tolerance: float = 0.8
    last_tolerance: float = 2.0
    sparsity: float = 0.05

    def __post_init__(self) -> None:
        require_count(rounds=self.rounds, steps=self.steps)
        require_positive(threshold=self.threshold, sparsity=self.sparsity)
        require_positive(first_tolerance=self.first_tolerance, last_tolerance=self.last_tolerance)


@dataclass(frozen=True)
class MARTSettings:
    """The paper's tomographic baseline.

    Attributes:
        iterations: Sweeps over all cameras. The paper gives no number.
        gamma: The exponent of the contrast stretch.
        threshold: The dimmest peak that becomes a particle, as a share of a typical bright voxel.
    """

    iterations: int = 5
    gamma: float = 0.7
    threshold: float = 0.4

    def __post_init__(self) -> None:
        require_count(iterations=self.iterations)
        require_positive(gamma=self.gamma, threshold=self.threshold)
