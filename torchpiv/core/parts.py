"""Replaceable parts of a method, which hold its tuned numbers."""

from dataclasses import dataclass, fields

from torch import nn

from torchpiv.errors import InputError


@dataclass(eq=False)
class Part(nn.Module):
    """An `nn.Module` whose numbers are dataclass fields, so that they are checked, printed and recorded with results.

    A subclass that adds fields is decorated with `@dataclass(eq=False)` too.
    """

    def __post_init__(self) -> None:
        super().__init__()
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type in (int, float) and not (isinstance(value, int | field.type) and value >= 0):
                kind = "a whole number" if field.type is int else "a number"
                raise InputError(f"{type(self).__name__}.{field.name} must be {kind} of at least 0, not {value!r}")
