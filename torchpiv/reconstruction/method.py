"""The interface of a reconstruction method."""

from typing import Protocol, runtime_checkable

from torch import nn

from torchpiv.cameras import Rig
from torchpiv.core import Callback
from torchpiv.imaging.exposure import Exposure
from torchpiv.reconstruction.loop import Loop


@runtime_checkable
class ReconstructionMethod(Protocol):
    """A frozen dataclass whose fields are the method's settings. Subclass this, and write `start`."""

    @property
    def self_calibrate(self) -> bool:
        """Whether the cameras are first corrected from the images."""
        return False

    def start(self, rig: Rig, exposure: Exposure, blobs: nn.Module | None, callback: Callback) -> Loop:
        """One frame's reconstruction, before any work. `blobs` is the user's OTF, if there is one."""
