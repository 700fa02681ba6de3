"""The settings of a whole run, and the named methods."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from torch import Tensor, nn

from torchpiv.errors import InputError, doubt, require_choice
from torchpiv.flow import DenseSettings, DescriptorSettings, PairSettings
from torchpiv.flow.variational.settings import FlowSettings
from torchpiv.imaging import ImageSettings
from torchpiv.io.experiment import SETTING_TABLES, setting_names
from torchpiv.reconstruction import AdaptiveSettings
from torchpiv.reconstruction.methods import ParticleSettings
from torchpiv.reconstruction.settings import IPRSettings, MARTSettings

METHODS: dict[str, tuple[ParticleSettings, FlowSettings]] = {
    "default": (AdaptiveSettings(), PairSettings()),
    "paper": (IPRSettings(), DescriptorSettings()),
    "descriptor": (AdaptiveSettings(), DescriptorSettings()),
    "dense": (IPRSettings(), DenseSettings()),
    "mart": (MARTSettings(), DescriptorSettings()),
    "mart-dense": (MARTSettings(), DenseSettings()),
}


@dataclass(frozen=True)
class Settings:
    """One group of settings for each stage. The types of `particles` and `flow` choose the methods.

    With a published reconstruction, the descriptor's lengths are in the cameras' voxels, as in the
    paper; otherwise they follow the seeding density.
    """

    images: ImageSettings = field(default_factory=ImageSettings)
    particles: ParticleSettings = field(default_factory=AdaptiveSettings)
    flow: FlowSettings = field(default_factory=PairSettings)

    @classmethod
    def of(cls, method: str = "default") -> "Settings":
        """The settings of a named method; see `METHODS`."""
        require_choice("method", method, METHODS)
        return cls(ImageSettings(), *METHODS[method])

    def updated(self, overrides: Mapping[str, Mapping[str, Any]]) -> "Settings":
        """A copy with values replaced, as in `{"flow": {"compressibility": 1}}`."""
        groups = {}
        for table, values in overrides.items():
            require_choice("group of settings", table, SETTING_TABLES)
            group = getattr(self, table)
            own = {entry.name for entry in fields(group)}
            for key in values:
                require_choice(f"key in [{table}]:", key, setting_names(table))
                if key not in own:
                    doubt(f"[{table}] {key} belongs to another method and is ignored")
            try:
                groups[table] = replace(group, **{key: value for key, value in values.items() if key in own})
            except InputError as error:
                raise InputError(f"[{table}] {error}") from error
        return replace(self, **groups)

    def describe(self) -> dict[str, dict[str, object]]:
        """The settings as plain values that JSON can hold."""

        def plain(value: object) -> object:
            if isinstance(value, nn.Module):
                weights = b"".join(t.cpu().numpy().tobytes() for t in value.state_dict().values())
                return f"{type(value).__name__} {zlib.crc32(weights):08x}"
            if isinstance(value, Tensor):
                return value.tolist()
            return "inf" if value == math.inf else value

        groups = {table: getattr(self, table) for table in SETTING_TABLES}
        return {
            table: {"kind": type(group).__name__} | {f.name: plain(getattr(group, f.name)) for f in fields(group)}
            for table, group in groups.items()
        }
