"""The named methods, and the keys of their settings."""

from dataclasses import fields
from typing import Any

from torchpiv.flow import DenseSettings, DescriptorSettings, FlowMethod, PairSettings
from torchpiv.imaging import ImageSettings
from torchpiv.reconstruction import AdaptiveSettings, IPRSettings, MARTSettings, ReconstructionMethod

_MART = MARTSettings(iterations=12, threshold=0.35)  # with fewer sweeps it misses far more than the paper's
METHODS: dict[str, tuple[ReconstructionMethod, FlowMethod]] = {
    "default": (AdaptiveSettings(), PairSettings()),
    "paper": (IPRSettings(), DescriptorSettings()),
    "descriptor": (AdaptiveSettings(), DescriptorSettings()),
    "dense": (IPRSettings(), DenseSettings()),
    "mart": (_MART, DescriptorSettings()),
    "mart-dense": (_MART, DenseSettings()),
}
"""An entry gives a method its name, and lets an experiment file set its fields."""

SETTING_TABLES = ("images", "particles", "flow")


def field_names(group: Any) -> list[str]:
    """The keys of one dataclass of settings."""
    return [entry.name for entry in fields(group)]


def setting_names(table: str) -> list[str]:
    """The keys that a table of settings may have, under any named method."""
    groups = ((ImageSettings, *stages)[SETTING_TABLES.index(table)] for stages in METHODS.values())
    return list(dict.fromkeys(name for group in groups for name in field_names(group)))
