"""An adaptive loop between two rounds, in a form that can be stored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from torchpiv.reconstruction.adaptive.state import State
from torchpiv.reconstruction.adaptive.stopping import Stopping
from torchpiv.reconstruction.adaptive.variety import Variety
from torchpiv.reconstruction.cloud import Cloud


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """All that the rounds so far have found.

    Attributes:
        cloud: The particles and the decoys.
        blobs: The blob model's `state_dict`.
        margins: (2, 3) of the search region.
        rounds: How many were taken.
        proposed: The candidates of the last.
        state: See `State`.
        stopping: See `Stopping`.
    """

    cloud: Cloud
    blobs: Mapping[str, Tensor]
    margins: Tensor
    rounds: int
    proposed: int
    state: State
    stopping: Stopping

    def tensors(self) -> dict[str, Tensor]:
        """A copy with one named tensor for each value."""
        cloud, values = self.cloud, {"rounds": self.rounds, "proposed": self.proposed}
        named = {"positions": cloud.positions, "intensities": cloud.intensities, "decoy": cloud.decoy}
        named |= {"margins": self.margins} | ({} if cloud.looks is None else {"looks": cloud.looks})
        named |= {f"blobs.{name}": value.clone() for name, value in self.blobs.items()}
        return named | {
            name: self.margins.new_tensor(value)
            for name, value in (values | vars(self.state) | vars(self.stopping)).items()
        }

    @classmethod
    def of(cls, named: Mapping[str, Tensor]) -> Checkpoint:
        """From its `tensors`."""
        cloud = Cloud(named["positions"], named["intensities"], named["decoy"], named.get("looks"))
        blobs = {name.removeprefix("blobs."): value for name, value in named.items() if name.startswith("blobs.")}
        head_start, spare, stride = (int(named[name]) for name in ("head_start", "spare", "stride"))
        ceiling, streak, variety = float(named["ceiling"]), float(named["streak"]), Variety(*named["variety"].tolist())
        state = State(head_start, spare, stride, ceiling, streak, variety, bool(named["fitted"]))
        stopping = Stopping([(left, int(count)) for left, count in named["history"].tolist()], bool(named["converged"]))
        return cls(cloud, blobs, named["margins"], int(named["rounds"]), int(named["proposed"]), state, stopping)
