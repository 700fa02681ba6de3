"""Pictures of a plane through a field."""

from html import escape

import torch
from torch import Tensor

from torchpiv.core import FlowField, Volume
from torchpiv.report.figures import DIVERGING, picture, row

_SCALED = 0.995  # the quantile at the end of the colour bar
_WELL_COVERED = 0.9  # of the best plane's support


def spans(volume: Volume, a: int, b: int) -> str:
    """What a picture shows of the axes `a` and `b`."""
    ranges = (f"{'xyz'[i]} {volume.min[i]:.4g} to {volume.max[i]:.4g}" for i in (a, b))
    return "{} across, {} up".format(*ranges) + (f", in {volume.unit}" if volume.unit else "")


class Slice:
    """The middle plane across the thinnest side of a `field`, or else the one that is best supported."""

    def __init__(self, field: FlowField) -> None:
        self._field, self._thin = field, int(field.volume.size.argmin())
        self._axes = [axis for axis in range(3) if axis != self._thin]
        self._index = field.shape[self._thin] // 2
        if field.support is not None:  # a light sheet need not be in the middle
            cover = field.support.sum(self._axes)
            self._index = self._index if cover[self._index] >= _WELL_COVERED * cover.max() else int(cover.argmax())

    def legend(self) -> str:
        """A paragraph that says where it is."""
        level = round(float(self._field.axes[self._thin][self._index]), 12)
        return (
            f"<p>The slice at {'xyz'[self._thin]} = {level:.4g}: {escape(spans(self._field.volume, *self._axes))}. "
            "Grey is where no particles support it.</p>"
        )

    def pictures(self, values: Tensor, captions: list[str], colours: tuple[str, ...] = DIVERGING) -> str:
        """A row of the C components of `values` (nx, ny, nz, C)."""
        planes, support = values.select(self._thin, self._index).permute(2, 1, 0).flip(1), self._field.support
        if support is not None:
            planes = planes.masked_fill(~support.select(self._thin, self._index).T.flip(0), torch.nan)
        width, height = self._field.volume.size[self._axes].tolist()
        figures = []
        for caption, plane in zip(captions, planes, strict=True):
            top = float(plane.abs().nanquantile(_SCALED).nan_to_num())
            figures.append(picture(plane, -top if colours is DIVERGING else 0, top, colours, caption, width / height))
        return row(figures)
