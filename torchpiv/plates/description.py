"""What a user says of a plate and of each camera's pictures, and what is found in them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from torchpiv.core.checks import checked
from torchpiv.errors import InputError, require_choice, require_positive, require_switch

PATTERNS = ("dots", "checkerboard", "charuco")
FEWEST_LISTED = 8
Pixel = Sequence[float]


@dataclass(frozen=True, eq=False)
class Plate:
    """A calibration target. All lengths are in one unit.

    Attributes:
        pitch: Between neighbouring dots or corners, along X and Y.
        levels: 2 if there is a second level of dots, half a pitch off in X and Y.
        step: That level's Z less the first's. By default it is measured.
        marks: (N, 3) the dots of any other target, in place of `pitch`.
        pattern: "dots", "checkerboard" or "charuco". By default it is recognised.
    """

    pitch: float | None = None
    levels: int = 1
    step: float | None = None
    marks: Tensor | None = None
    pattern: str | None = None

    def __post_init__(self) -> None:
        require_positive(pitch=self.pitch)
        if (self.pitch is None) == (self.marks is None):
            raise InputError("a plate needs either pitch, for a grid, or marks, for any other target; give one")
        if type(self.levels) is not int or self.levels not in (1, 2):
            raise InputError(f"levels must be 1 or 2, not {self.levels!r}; list any other target in marks")
        if self.step is not None:
            if self.levels == 1:
                raise InputError("step is the height of a second level; add levels = 2, or remove step")
            require_positive(step=abs(self.step) if isinstance(self.step, int | float) else self.step)
        if self.pattern is not None:
            require_choice("pattern", self.pattern, PATTERNS)
            if self.pattern != "dots" and (self.levels == 2 or self.marks is not None):
                raise InputError(f"a {self.pattern} has one level and a pitch; remove pattern, levels or marks")
        if self.marks is not None:
            marks = checked("marks", self.marks, ("N", 3))
            if self.levels == 2:
                raise InputError("marks lists every level; remove levels")
            if len(marks) < FEWEST_LISTED or len(marks.unique(dim=0)) < len(marks):
                raise InputError(f"marks must list at least {FEWEST_LISTED} places, and each only once")


@dataclass(frozen=True, eq=False)
class Pictures:
    """One camera's pictures of the plate. Pixels are (column, row), and need only be nearest to their mark.

    Attributes:
        images: Each (rows, columns).
        z: The Z of mark (0, 0) in each; None for a plate that is held freely, or seen once at Z = 0.
        origin: A pixel near mark (0, 0) in the first image, or one for each image.
        x_mark: A pixel along X from there. By default X is to the right.
        y_mark: The same for Y. By default Y is up.
        trusted: Whether to keep this camera's numbering even if the plate's edges speak against it.
        names: Of the images, for messages.
    """

    images: Sequence[Tensor]
    z: Sequence[float] | None = None
    origin: Pixel | Sequence[Pixel] | None = None
    x_mark: Pixel | None = None
    y_mark: Pixel | None = None
    trusted: bool = False
    names: Sequence[str] = ()

    def __post_init__(self) -> None:
        count = len(self.images)
        require_switch(trusted=self.trusted)
        if not count:
            raise InputError("there are no images; give at least one")
        if self.z is not None and len(checked("z", self.z, ("N",))) != count:
            raise InputError(
                f"there are {count} images but {len(self.z)} values of z, so a plane is missing from one of them; "
                "give one z for each image"
            )
        if self.origin is not None and len(self.origins) not in (1, count):
            raise InputError(f"origin must be one pixel, or one for each of the {count} images")
        for name, pixel in (("x_mark", self.x_mark), ("y_mark", self.y_mark)):
            if pixel is not None and self.origin is None:
                raise InputError(f"{name} is a direction from origin; add origin")
            if pixel is not None and (checked(name, pixel, (2,)).numpy() == self.origins[0]).all():
                raise InputError(f"{name} equals origin; give a pixel near the next mark")

    @property
    def origins(self) -> np.ndarray:
        """(0, 2), (1, 2) or (images, 2)."""
        if self.origin is None:
            return np.empty((0, 2))
        several = isinstance(self.origin, Sequence) and len(self.origin) and isinstance(self.origin[0], Sequence)
        return checked("origin", self.origin if several else [self.origin], ("N", 2)).numpy()

    @property
    def directions(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Those of X and Y in the first image, where they are given."""
        x, y = (None if mark is None else np.array(mark) - self.origins[0] for mark in (self.x_mark, self.y_mark))
        return x, y

    def name(self, image: int) -> str:
        """What to call an image."""
        return self.names[image] if self.names else f"image {image + 1}"


@dataclass(frozen=True, eq=False)
class View:
    """The numbered marks of one image.

    Attributes:
        image: Its position among its camera's.
        points: (N, 3) the marks in the world.
        pixels: (N, 2) their centres.
        radius: Of the dots, in world units; 0 for corners.
        shape: Rows and columns of the image.
        pose: (4, 4) from the plate to the world.
    """

    image: int
    points: np.ndarray
    pixels: np.ndarray
    radius: float
    shape: tuple[int, ...]
    pose: np.ndarray = field(default_factory=lambda: np.eye(4))


def raised(z: float) -> np.ndarray:
    """The pose (4, 4) of a plate on a traverse."""
    return np.eye(4) + z * np.outer(np.eye(4)[2], np.eye(4)[3])


def words(vector: np.ndarray) -> str:
    """Such as "(1, -0.5)"."""
    return f"({', '.join(f'{value + 0.0:g}' for value in vector)})"
