"""The report's 3D view of a film. `view.js` draws it with plotly.js, which the page carries along."""

import base64
import functools
import gzip
import json
from collections.abc import Mapping, Sequence
from importlib import resources

import numpy as np
import torch
from torch import Tensor

from torchpiv.core import FlowField, Tracks, Volume

_TRACKS = 2500  # about the most that are shown
_NODES = 60_000  # the most of each field
_UNSUPPORTED = 255  # the byte of a node without support; speeds use those below


def _packed(values: Tensor, kind: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values.cpu().numpy(), kind).tobytes()).decode()


def _script(kind: str, content: Mapping[str, object]) -> str:
    text = json.dumps(content).replace("<", "\\u003c")
    return f'<script type="application/json" class="{kind}">{text}</script>'


def tracks_data(frames: Sequence[tuple[int, Tracks]], volume: Volume) -> str:
    """An element with some of the smoothed tracks of `frames`, each given with its position in the sequence."""
    stride = 1 + max(len(tracks) for _, tracks in frames) // _TRACKS
    rows = Tracks.joined([tracks[tracks.numbers % stride == 0] for _, tracks in frames])
    rows = rows[rows.numbers.argsort(stable=True)]
    assert rows.velocities is not None
    content = {
        "frames": [frame for frame, tracks in frames if (tracks.numbers % stride == 0).any()],
        "box": [volume.min.tolist(), volume.max.tolist()],
        "unit": volume.unit,
        "stride": stride,
        "track": _packed(rows.numbers.unique_consecutive(return_inverse=True)[1], "<u4"),
        "step": _packed(rows.frames.unique(return_inverse=True)[1], "<u1"),
        "place": _packed(((rows.positions - volume.min) / volume.size * 65535).round(), "<u2"),
        "speed": _packed(rows.velocities.norm(dim=1), "<f4"),
    }
    return _script("tracks", content)


def field_data(frame: int, field: FlowField) -> str:
    """An element with the speed of the `field` that starts at `frame`, on a coarser grid."""
    ratio = min(1.0, (_NODES / field.velocity[..., 0].numel()) ** (1 / 3))
    index = [torch.linspace(0, n - 1, max(2, int(n * ratio)), device=field.velocity.device) for n in field.shape]
    nodes = torch.meshgrid([own.round().long() for own in index], indexing="ij")
    speed = field.velocity.detach()[nodes].norm(dim=3)
    top = float(speed.max()) or 1.0
    levels = (speed / top * (_UNSUPPORTED - 1)).round()
    levels = levels if field.support is None else levels.masked_fill(~field.support[nodes], _UNSUPPORTED)
    axes = [axis[own.round().long()].tolist() for axis, own in zip(field.axes, index, strict=True)]
    return _script("field", {"frame": frame, "axes": axes, "top": top, "speed": _packed(levels, "<u1")})


@functools.cache
def _code() -> str:
    from plotly.offline import get_plotlyjs

    library = base64.b64encode(gzip.compress(get_plotlyjs().encode(), 1, mtime=0)).decode()
    own = resources.files(__package__).joinpath("view.js").read_text(encoding="utf-8")
    return f'<script type="application/gzip" id="plotly">{library}</script><script type="module">{own}</script>'


def viewer(lengths: Mapping[str, int]) -> str:
    """The view of the page's data elements, and a histogram of the numbers of tracks of these `lengths`."""
    axes = "".join(f'<option value="{k}">{name}</option>' for k, name in enumerate("xyz"))
    return (
        '<h2>Tracks</h2><p id="about"></p><div class="controls"><button id="play">Play</button>'
        '<label>Frame <input id="time" type="range" min="0" value="0"> <output id="frame"></output></label>'
        f'<label id="slicing">Slice across <select id="axis">{axes}<option value="-1">none</option></select> '
        '<input id="level" type="range" min="0" max="100" value="50" aria-label="place of the slice"> '
        '<output id="place"></output></label></div><div id="scene"></div><div id="histogram"></div>'
        f"{_script('lengths', lengths)}{_code()}"
    )
