"""`calibration.html`: each picture of a plate with its marks, axes and residuals."""

import base64
import io
from collections.abc import Sequence
from html import escape

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchpiv.cameras import Camera
from torchpiv.plates import Pictures, PlateCamera
from torchpiv.plates.description import View
from torchpiv.report.figures import row
from torchpiv.report.page import _STYLE, _table

_SIDE, _WHITE = 900, 190  # pixels of a picture, at most; its lightest grey, on which colours still show
_AXIS, _RESIDUAL = 0.15, 0.015  # shares of the picture: an axis, and a residual of the usual length
_OWN_STYLE = (
    ".row{grid-template-columns:repeat(auto-fit,minmax(min(480px,100%),1fr));align-items:start}figure{max-width:800px}"
    "figure svg{image-rendering:auto}figcaption{overflow-wrap:anywhere}"
)


def _jpeg(image: Tensor) -> str:
    """The image with its dark tones raised, since marks are often faint beside a reflection."""
    values = image.nan_to_num().numpy()
    low, high = np.quantile(values[::3, ::3], [0.002, 0.999])
    picture = Image.fromarray((_WHITE * np.clip((values - low) / (high - low + 1e-9), 0, 1) ** 0.6).astype(np.uint8))
    picture.thumbnail((_SIDE, _SIDE))
    buffer = io.BytesIO()
    picture.save(buffer, "JPEG", quality=70)
    return base64.b64encode(buffer.getvalue()).decode()


def _axes(view: View, camera: Camera, size: float) -> str:
    """The plate's X and Y, from its mark (0, 0)."""
    length = _AXIS * size * np.ptp(view.points, axis=0).max() / np.ptp(view.pixels, axis=0).max()
    ends = view.pose[:3, 3] + length * np.vstack([np.zeros(3), view.pose[:3, :2].T])
    (x0, y0), *tips = camera(torch.from_numpy(ends)).tolist()
    return "".join(
        f'<path d="M{x0:.1f} {y0:.1f}L{x:.1f} {y:.1f}" stroke="{colour}" stroke-width="{size / 200:.1f}"/>'
        f'<text x="{x + size / 100:.1f}" y="{y - size / 100:.1f}" '
        f'fill="{colour}" font-size="{size / 22:.0f}">{name}</text>'
        for (x, y), name, colour in zip(tips, "XY", ("#ff4d4d", "#4da6ff"), strict=True)
    )


def _figure(image: Tensor, name: str, view: View | None, camera: Camera, gain: float) -> str:
    (rows, columns), size = image.shape, max(image.shape)
    body = f'<image x="-.5" y="-.5" width="{columns}" height="{rows}" href="data:image/jpeg;base64,{_jpeg(image)}"/>'
    caption = f"{name}: not used"
    if view is not None:
        residuals = view.pixels - camera(torch.from_numpy(view.points)).numpy()
        arm = size / 160
        marks = "".join(
            f"M{x - arm:.1f} {y:.1f}h{2 * arm:.1f}m{-arm:.1f} {-arm:.1f}v{2 * arm:.1f}" for x, y in view.pixels
        )
        lines = "".join(
            f"M{x:.1f} {y:.1f}l{dx:.1f} {dy:.1f}" for x, y, dx, dy in np.hstack([view.pixels, gain * residuals])
        )
        for path, colour in ((marks, "#00ff40"), (lines, "#ff9100")):
            body += f'<path d="{path}" stroke="{colour}" stroke-width="{size / 350:.1f}"/>'
        body += _axes(view, camera, size)
        caption = f"{name}: {len(residuals)} marks, RMS {np.sqrt(np.square(residuals).sum(1).mean()):.3f} pixels"
    return (
        f'<figure><svg role="img" aria-label="{escape(name)}" viewBox="-.5 -.5 {columns} {rows}">{body}</svg>'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _camera(number: int, found: PlateCamera, pictures: Pictures) -> str:
    gain = float(f"{_RESIDUAL * max(found.views[0].shape) / max(found.fit.error, 1e-3):.1g}")
    views = {view.image: view for view in found.views}
    figures = (
        _figure(pictures.images[k], pictures.name(k), views.get(k), found.camera, gain)
        for k in range(len(pictures.images))
    )
    return f"<h2>Camera {number}</h2><p>Residuals are drawn {gain:g} times their length.</p>{row(figures)}"


def plate_page(
    title: str, cameras: Sequence[PlateCamera], pictures: Sequence[Pictures], unit: str, warnings: Sequence[str]
) -> str:
    """The page, which needs no other file."""
    listed = "".join(f"<li>{escape(note)}</li>" for note in warnings)
    points, notes = torch.cat([own.points for own in cameras]), cameras[0].notes
    spans = ", ".join(
        f"{axis} {low:.4g} to {high:.4g}" for axis, low, high in zip("XYZ", *points.aminmax(dim=0), strict=True)
    )
    text = f"The marks span {spans} {unit}".rstrip() + "."
    if notes["triangulated"]:
        error = f"{notes['triangulation_error']:.2g} {unit}".rstrip()
        text += f" The {notes['triangulated']} that several cameras see are triangulated to {error}, as an RMS."
    if "step" in notes:
        text += f" The second level is at Z = {notes['step']:+.4g} from the first."
    rows = [
        (
            k,
            own.fit.model,
            len(own.points),
            own.fit.error,
            f"{own.notes['image_covered']:.0%}",
            own.notes["numbered_by"],
            {True: "left-handed", False: "right-handed"}.get(own.notes["mirrored"]),
        )
        for k, own in enumerate(cameras, 1)
    ]
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>torchpiv calibration</title><style>{_STYLE}{_OWN_STYLE}</style><h1>torchpiv calibration</h1>"
        f"<p>{escape(title)}</p>"
        + (f'<h2>Warnings</h2><ul class="warn">{listed}</ul>' if warnings else "<p>There were no warnings.</p>")
        + _table(
            ("Camera", "Model", "Marks", "RMS error, pixels", "Image covered", "Numbered by", "Sees X, Y, Z"), rows
        )
        + f"<p>{escape(text)}</p><p>Green crosses are the marks that were used, and orange lines their residuals. "
        "X and Y must start at the same mark, and run the same way on the plate, for every camera.</p>"
        + "".join(_camera(k, *pair) for k, pair in enumerate(zip(cameras, pictures, strict=True), 1))
        + "</html>\n"
    )
