"""The settings of a whole run."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any

from torch import Tensor, nn

from torchpiv.core.parts import Part
from torchpiv.errors import InputError, doubt, require_choice
from torchpiv.flow import FlowMethod, PairSettings
from torchpiv.imaging import ImageSettings
from torchpiv.io.walls import wall_settings
from torchpiv.methods import METHODS, SETTING_TABLES, field_names, setting_names
from torchpiv.reconstruction import AdaptiveSettings, ReconstructionMethod
from torchpiv.walls import Walls


def _attributes(module: nn.Module) -> bytes:
    """The numbers, texts and tensors that a `module` and its children hold beside their weights."""
    held = [(key, own) for part in module.modules() for key, own in vars(part).items() if key != "training"]
    plain = [(key, own.tolist() if isinstance(own, Tensor) else own) for key, own in held]
    return "".join(repr(item) for item in plain if _is_plain(item[1])).encode()


def _is_plain(value: object) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, list | tuple) else isinstance(value, int | float | str)


@dataclass(frozen=True)
class Settings:
    """One group of settings for each stage. `particles` and `flow` are the methods, and `walls` bound the flow.

    With a published reconstruction, the descriptor's lengths are in the cameras' voxels, as in the
    paper; otherwise they follow the seeding density.
    """

    images: ImageSettings = field(default_factory=ImageSettings)
    particles: ReconstructionMethod = field(default_factory=AdaptiveSettings)
    flow: FlowMethod = field(default_factory=PairSettings)
    walls: Walls | None = None

    def __post_init__(self) -> None:
        for name, protocol in (("particles", ReconstructionMethod), ("flow", FlowMethod)):
            method = getattr(self, name)
            if not (isinstance(method, protocol) and is_dataclass(method)) or isinstance(method, type):
                raise InputError(f"{name} must be an instance of a dataclass that is a {protocol.__name__}: {method!r}")
        if not isinstance(self.walls, Walls | None):
            raise InputError(f"walls must be a Walls, such as Walls([Plane(point, normal)]), not {self.walls!r}")

    @classmethod
    def of(cls, method: str = "default") -> "Settings":
        """The settings of a named method; see `METHODS`."""
        require_choice("method", method, METHODS)
        return cls(ImageSettings(), *METHODS[method])

    def updated(self, overrides: Mapping[str, Mapping[str, Any]]) -> "Settings":
        """A copy with values replaced, as in `{"flow": {"compressibility": 1}}`. A "walls" table adds its walls."""
        groups: dict[str, Any] = {}
        for table, values in overrides.items():
            require_choice("group of settings", table, (*SETTING_TABLES, "walls"))
            if table == "walls":
                groups[table] = self.with_walls(wall_settings(dict(values)).load()).walls
                continue
            group = getattr(self, table)
            own = field_names(group)
            for key in values:
                require_choice(f"key in [{table}]:", key, dict.fromkeys(own + setting_names(table)))
                if key not in own:
                    doubt(f"[{table}] {key} belongs to another method and is ignored")
            try:
                groups[table] = replace(group, **{key: value for key, value in values.items() if key in own})
            except InputError as error:
                raise InputError(f"[{table}] {error}") from error
        return replace(self, **groups)

    def with_walls(self, walls: Walls | None) -> "Settings":
        """A copy with these `walls` as well as its own."""
        parts = [part for given in (self.walls, walls) if given for part in given.parts]
        return replace(self, walls=Walls(parts) if parts else None)

    def describe(self) -> dict[str, dict[str, object]]:
        """The settings as plain values that JSON can hold."""

        def plain(value: object) -> object:
            if isinstance(value, nn.Module):
                weights = b"".join(t.cpu().numpy().tobytes() for t in value.state_dict().values())
                name = repr(value) if isinstance(value, Part) else type(value).__name__
                return f"{name} {zlib.crc32(weights + _attributes(value)):08x}"
            if isinstance(value, Tensor):
                return value.tolist()
            return "inf" if value == math.inf else value

        groups = {table: getattr(self, table) for table in SETTING_TABLES}
        described = {
            table: {"kind": type(group).__name__} | {key: plain(getattr(group, key)) for key in field_names(group)}
            for table, group in groups.items()
        }
        return described | ({"walls": self.walls.describe()} if self.walls else {})
