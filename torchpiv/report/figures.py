"""Small HTML figures. They avoid matplotlib, whose import alone would add seconds to every run."""

import base64
import io
from collections.abc import Iterable
from html import escape

import numpy as np
from PIL import Image
from torch import Tensor

GREY = ("#000000", "#ffffff")
DIVERGING = ("#2c5aa0", "#8fb8de", "#f7f7f7", "#f0a27f", "#b2282e")
SEQUENTIAL = ("#fdf6e3", "#f2b880", "#c8553d", "#4a1942")
_SHADES, _MISSING = 255, bytes([160] * 3)  # of a palette, whose last colour is for NaN


def _figure(body: str, caption: str) -> str:
    return f"<figure>{body}<figcaption>{escape(caption)}</figcaption></figure>"


def row(figures: Iterable[str]) -> str:
    """`figures` side by side."""
    return f'<div class="row">{"".join(figures)}</div>'


def picture(
    values: Tensor,
    low: float,
    high: float,
    colours: tuple[str, ...],
    caption: str,
    aspect: float | None = None,
) -> str:
    """`values` (rows, columns) with a colour bar; NaN is grey. `aspect` is width over height."""
    shares = (values.detach().cpu().double() - low) / ((high - low) or 1)
    shades = (shares.clamp(0, 1) * (_SHADES - 1)).round().nan_to_num(_SHADES).byte().contiguous()
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in colours])
    ramps = [np.interp(np.linspace(0, 1, _SHADES), np.linspace(0, 1, len(stops)), channel) for channel in stops.T]
    indexed, buffer = Image.fromarray(shades.numpy()), io.BytesIO()
    indexed.putpalette(np.stack(ramps, 1).round().astype(np.uint8).tobytes() + _MISSING)
    indexed.save(buffer, "PNG", compress_level=1)
    data = base64.b64encode(buffer.getvalue()).decode()
    ratio = aspect or values.shape[1] / values.shape[0]
    image = f'<img alt="{escape(caption)}" style="aspect-ratio:{ratio:.4f}" src="data:image/png;base64,{data}">'
    ramp = f'<i style="background:linear-gradient(90deg,{",".join(colours)})"></i>'
    bar = f'<div class="bar">{low:.3g}{ramp}{high:.3g}</div>'
    return _figure(image + bar, caption)


def scatter(
    clouds: list[tuple[Tensor, str]], low: list[float], high: list[float], caption: str, cross: bool = False
) -> str:
    """Clouds of points (N, 2), each with its colour, in the box from `low` to `high`, with y up."""
    scale = 300 / (high[0] - low[0])
    height = (high[1] - low[1]) * scale
    body = f'<path d="M150 0V{height:.0f}M0 {height / 2:.0f}H300" stroke="#bbb"/>' if cross else ""
    for points, colour in clouds:
        some = points[:: 1 + len(points) // 2500].tolist()
        dots = "".join(f"M{(x - low[0]) * scale:.1f} {(high[1] - y) * scale:.1f}h0" for x, y in some)
        width = 1.4 if len(some) > 500 else 3
        body += f'<path d="{dots}" stroke="{colour}" stroke-width="{width}" stroke-linecap="round" opacity=".6"/>'
    return _figure(
        f'<svg role="img" aria-label="{escape(caption)}" viewBox="0 0 300 {height:.0f}">{body}</svg>', caption
    )
