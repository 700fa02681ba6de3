"""The error and the warning that the package raises. Importing them does not load torch."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

__all__ = ["InputError", "QualityWarning"]


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class QualityWarning(UserWarning):
    """A result was produced, but there is reason to doubt it."""


def doubt(message: str) -> None:
    """Issue a `QualityWarning`."""
    warnings.warn(message, QualityWarning, stacklevel=3)


@contextmanager
def collecting(notes: list[str]) -> Iterator[None]:
    """Put the block's quality warnings into `notes` instead of issuing them. If it fails, they are issued."""
    failed = True
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", QualityWarning)
            yield
        failed = False
    finally:
        for warning in caught:
            if issubclass(warning.category, QualityWarning) and not failed:
                notes.append(str(warning.message))
            else:
                warnings.warn(warning.message, stacklevel=3)


def require_positive(**values: float | None) -> None:
    """Refuse any named value that is set but is not a finite number above zero."""
    for name, value in values.items():
        if value is None:
            continue
        if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
            raise InputError(f"{name} must be a finite number above 0, not {value!r}")


def require_count(**values: int | None) -> None:
    """Refuse any named value that is set but is not a whole number of at least 1."""
    for name, value in values.items():
        if value is not None and (isinstance(value, bool) or not isinstance(value, int) or value < 1):
            raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")


def require_switch(**values: bool | None) -> None:
    """Refuse any named value that is set but is neither true nor false."""
    for name, value in values.items():
        if not isinstance(value, bool | None):
            raise InputError(f"{name} must be true or false, without quotes, not {value!r}")


def require_choice(kind: str, name: object, known: Iterable[str]) -> None:
    """Refuse a name that is not among `known`, and suggest the nearest."""
    known = list(known)
    if name not in known:
        nearest = get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
        hint = f"did you mean {nearest[0]!r}? " if nearest else ""
        raise InputError(f"unknown {kind} {name!r}; {hint}(known: {', '.join(known)})")
