"""Runs in TensorBoard."""

import json
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path

import torch
from torch import Tensor

from torchpiv.core import Event
from torchpiv.errors import InputError

_SIDE = 512  # pixels of a residual image's middle


def _signed(values: Tensor, limit: float) -> Tensor:
    """(..., rows, columns) as (..., 3, rows, columns) colours: blue below zero, white, red above."""
    share = (values.detach().float() / (limit or 1.0)).clamp(-1, 1)
    return torch.stack([1 + share.clamp_max(0), 1 - share.abs(), 1 - share.clamp_min(0)], -3).cpu()


class TensorBoard:
    """A callback that logs every event's figures as `stage/name`, with residual images and slices of fields.

    Each stage counts its own steps, on through all frames. Use it in a `with` block.

    Args:
        folder: For the event file.
        settings: Logged as text, for example `Settings.describe()`.
        score: Gives further figures for an event, such as the errors of `synthetic.errors_against`.
    """

    def __init__(
        self,
        folder: Path | str,
        settings: Mapping[str, object] | None = None,
        score: Callable[[Event], Mapping[str, float]] | None = None,
    ) -> None:
        try:
            from torch.utils.tensorboard import SummaryWriter

            self.writer = SummaryWriter(str(folder))
        except ImportError as error:
            raise InputError(
                'TensorBoard is missing; in the torchpiv checkout, run pip install ".[tensorboard]"'
            ) from error
        except OSError as error:
            raise InputError(f"{folder}: cannot be written ({error.strerror}); choose another folder") from error
        self.steps: Counter[str] = Counter()
        self.score = score
        if settings is not None:
            self.writer.add_text("settings", f"```\n{json.dumps(settings, indent=2)}\n```", 0)

    def __enter__(self) -> "TensorBoard":
        return self

    def __exit__(self, *_: object) -> None:
        self.writer.close()

    def __call__(self, event: Event) -> None:
        self.steps[event.stage] += 1
        step = self.steps[event.stage]
        figures = {
            **event.scalars,
            **(event.details() if event.details else {}),
            **(self.score(event) if self.score else {}),
        }
        for name, value in figures.items():
            self.writer.add_scalar(f"{event.stage}/{name}", value, step)
        if (residuals := event.tensors.get("residuals")) is not None:
            top, left = (max(0, (length - _SIDE) // 2) for length in residuals.shape[1:])
            for k, image in enumerate(_signed(residuals[:, top : top + _SIDE, left : left + _SIDE], 1.0), 1):
                self.writer.add_image(f"residuals/camera {k}", image, step)
        if event.flow is not None:
            grids = dict(zip("uvw", event.flow.velocity.unbind(3), strict=True))
            self._add_slices(event.stage, grids, step)
        if (pressure := event.tensors.get("pressure")) is not None and pressure.ndim == 3:
            self._add_slices(event.stage, {"pressure": pressure}, step)

    def _add_slices(self, stage: str, grids: Mapping[str, Tensor], step: int) -> None:
        """The middle in z of `grids` (nx, ny, nz), on one scale."""
        planes = torch.stack([grid[:, :, grid.shape[2] // 2].detach().T.flip(0) for grid in grids.values()])
        for name, image in zip(grids, _signed(planes, float(planes.abs().max())), strict=True):
            self.writer.add_image(f"{stage}/{name}", image, step)
