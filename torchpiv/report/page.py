"""`report.html`: one self-contained page that says how far a run can be trusted."""

import re
from collections.abc import Mapping, Sequence
from html import escape, unescape
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from torchpiv.core import FlowField, FluidField, Tracks, Volume
from torchpiv.io.results.fluid_files import Scales
from torchpiv.io.results.listing import outdated
from torchpiv.reconstruction import Reconstruction, SelfCalibration
from torchpiv.report import view
from torchpiv.report.figures import DIVERGING, GREY, SEQUENTIAL, picture, row, scatter
from torchpiv.report.slices import Slice, spans

_CROP, _OVERVIEW, _ROWS = (90, 120), 400, 200
_ORDER = "fluid", "flow", "particles", "calibration", "images"
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#222;background:#fff;max-width:1100px;margin:2em auto;padding:0 1em}
h1{margin-bottom:0}h2{border-bottom:1px solid #ddd;margin-top:1.8em}p,li{overflow-wrap:anywhere}
.row{display:grid;grid-template-columns:repeat(auto-fit,minmax(240px,1fr));gap:1em;align-items:end;margin:1em 0}
figure{margin:0}figure img,figure svg{width:100%;display:block;border:1px solid #ccc;image-rendering:pixelated}
figcaption,.bar{font-size:13px;color:#555}.bar{display:flex;gap:.5em;align-items:center}
.bar i{flex:1;height:8px;border:1px solid #ccc}
.warn{background:#fff4e0;border-left:4px solid #d9822b;padding:.6em 1em .6em 2em}
.table{overflow-x:auto}table{border-collapse:collapse;margin:1em 0}
.controls{display:flex;flex-wrap:wrap;gap:.5em 2em;align-items:center}.controls input{vertical-align:middle}
th,td{padding:.2em .9em;text-align:right;border-bottom:1px solid #eee}
"""


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        return escape(f"{value:.3g}" if isinstance(value, float) else "" if value is None else str(value))

    body = "".join("<tr>" + "".join(f"<td>{cell(value)}</td>" for value in own) + "</tr>" for own in rows[:_ROWS])
    more = f"<p>The other {len(rows) - _ROWS} rows are in summary.json.</p>" if len(rows) > _ROWS else ""
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    return f'<div class="table"><table><tr>{head}</tr>{body}</table></div>{more}' if rows else ""


def _camera(found: Reconstruction, k: int) -> str:
    """One camera's image beside its background, the model and the residual: whole, and among the particles."""
    exposure, energy, particles = found.exposure, found.energy, found.particles
    (rows, columns), scale, image = energy.rig.shapes[k], float(exposure.scales[k]), exposure.recorded[k]
    assert found.residuals is not None
    light, rest = (scale * images[k, :rows, :columns] for images in (energy.images, found.residuals))
    sign = -1 if exposure.dark[k] else 1
    views = torch.stack([sign * image, sign * image - light, light - rest, rest + 0 * light])
    some = energy.rig(particles.positions[:: 1 + len(particles) // 1000])[k]
    column, line = some[(some - some.median(0).values).norm(dim=1).argmin()] if len(some) else (columns / 2, rows / 2)
    top, left = (
        max(0, min(int(at) - side // 2, end - side))
        for at, side, end in zip((line, column), _CROP, (rows, columns), strict=True)
    )
    side = int(_OVERVIEW * min(1, 2 / len(exposure.images) ** 0.5))  # the page's size must not grow with the cameras
    whole = max_pool2d(views, min(1 + max(rows, columns) // side, rows, columns))
    text = ""
    for part, four in (("whole", whole), ("close", views[:, top : top + _CROP[0], left : left + _CROP[1]])):
        low, high = four[1].nanquantile(four.new_tensor([0.01, 0.99])).nan_to_num().tolist()
        dark, bright = sorted((sign * low, sign * max(high, low + 1.5 * scale)))
        shown: tuple[tuple[str, Tensor, float, float, tuple[str, ...]], ...] = (
            ("image", sign * four[0], dark, bright, GREY),
            ("background", sign * four[1], dark, bright, GREY),
            ("model", four[2], 0, 1.5 * scale, GREY),
            ("residual", four[3], -scale / 2, scale / 2, DIVERGING),
        )
        text += row(
            picture(values, a, b, colours, f"Camera {k + 1}, {part}: {kind}") for kind, values, a, b, colours in shown
        )
    return text


def _fluid_tables(summary: Mapping[str, Any]) -> str:
    """The figures of each fluid field, and its forces on the walls."""
    if not (entries := summary.get("fluid")):
        return ""
    facts = summary["assimilation"]
    scales = Scales.of(unit := facts["unit"] or "units", facts["density"])
    columns = {
        "tracks": "Tracks",
        "mean_speed": f"Mean speed, {unit}/s",
        "pressure_std": f"Pressure's deviation, {scales.stress_unit}",
        "held_out_velocity": f"Held-out error of velocity, {unit}/s",
        "snapshot_velocity": "The same, frame by frame",
        "held_out_acceleration": f"Held-out error of acceleration, {unit}/s^2",
        "snapshot_acceleration": "The same, frame by frame",
    }
    fields = [(name, *map(entry.get, columns), f"{entry['supported_share']:.0%}") for name, entry in entries.items()]
    forces = [
        (name, own["wall"], *own["force"], f"{own['supported_share']:.0%}")
        for name, entry in entries.items()
        for own in entry.get("forces", ())
    ]
    along = (f"Force along {axis}, {scales.force_unit}" for axis in "xyz")
    return _table(("Fluid", *columns.values(), "Volume supported"), fields) + _table(
        ("Frame", "Wall", *along, "Area supported"), forces
    )


class Report:
    """Collects the pictures of a run's first frame and first field, and lays out the page."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.sections: dict[str, str] = {}

    def restore(self, page: str) -> None:
        """Keep the pictures of a `page` that `render` made earlier, and its title if this has none."""
        title = re.search(r"</h1><p>([^<]*); version", page)
        self.title = self.title or unescape(title[1] if title else "")
        self.sections |= dict(re.findall(r'<section id="(\w+)">(.+?)</section>', page, re.DOTALL))

    def show_calibration(self, calibration: SelfCalibration) -> None:
        """The disparity before and after self-calibration."""
        before, after = (t * t.new_tensor([1, -1]) for t in (calibration.before, calibration.after))
        if not len(before):
            return
        reach = max(1.0, round(1.2 * float(before.abs().quantile(0.99)), 1))
        verdict = (
            "Orange is before the correction, blue after it." if calibration.corrected else "No correction was applied."
        )
        figures = [
            scatter(
                [(before[:, k], "#d9822b")] * calibration.corrected + [(after[:, k], "#2c5aa0")],
                [-reach] * 2,
                [reach] * 2,
                f"Camera {k + 1}, \u00b1{reach:g} pixels; corrected by {shift:.2f}",
                cross=True,
            )
            for k, shift in enumerate(calibration.shifts.tolist())
        ]
        self.sections["calibration"] = (
            "<h2>Disparity</h2><p>How far each matched peak lies from where its camera puts the particle. With a "
            f"good calibration the cloud is centred on the cross. {verdict}</p>{row(figures)}"
        )

    def show_frame(self, frame: int, found: Reconstruction) -> None:
        """Images beside their background, model and residual, and the particles, if this is the first frame."""
        if "images" in self.sections:
            return
        rig, particles = found.energy.rig, found.particles
        text = (
            f"<h2>Images of frame {frame}</h2><p>Each image should be its background plus the model of its particles, "
            "in counts. What remains in a residual was not seen by enough cameras, was missed, or is no particle. "
            "Particles in a background were too slow to tell from it. Grey is masked.</p>"
        )
        text += "".join(_camera(found, k) for k in range(len(rig)))
        self.sections["images"] = text
        low, high = rig.volume.min, rig.volume.max
        views_of = (
            scatter(
                [(particles.positions[:, axes], "#2c5aa0")],
                low[axes].tolist(),
                high[axes].tolist(),
                spans(rig.volume, *axes),
            )
            for axes in ([0, 1], [0, 2], [1, 2])
        )
        self.sections["particles"] = (
            f"<h2>Particles of frame {frame}</h2><p>{len(particles):,}, thinned if they are many.</p>{row(views_of)}"
        )

    def show_flow(self, frames: tuple[int, int], field: FlowField) -> None:
        """A slice of the velocity and of its uncertainty, if this is the first field."""
        if "flow" in self.sections:
            return
        plane, speed = Slice(field), f"{field.volume.unit or 'units'}/s"
        text = f"<h2>Velocity from frame {frames[0]} to {frames[1]}</h2>{plane.legend()}"
        text += plane.pictures(field.velocity, [f"{name}, {speed}" for name in "uvw"])
        if field.std is not None:
            text += plane.pictures(field.std, [f"Standard deviation of {name}, {speed}" for name in "uvw"], SEQUENTIAL)
        self.sections["flow"] = text

    def show_fluid(self, frame: int, field: FluidField, scales: Scales) -> None:
        """A slice of the velocity, the acceleration and the pressure."""
        plane, unit = Slice(field.flow()), field.volume.unit or "units"
        pressure = f"Pressure{' over density' * (scales.stress_unit != 'Pa')}, {scales.stress_unit}"
        values = torch.cat([scales.stress * field.pressure[..., None], field.velocity], 3)
        self.sections["fluid"] = (
            f"<h2>The fluid at frame {frame}</h2>{plane.legend()}"
            + plane.pictures(values, [pressure, *(f"{name}, {unit}/s" for name in "uvw")])
            + plane.pictures(field.acceleration, [f"Acceleration along {axis}, {unit}/s^2" for axis in "xyz"])
        )

    def show_tracks(self, frames: Sequence[tuple[int, Tracks]], volume: Volume) -> None:
        """The tracks of a film's first `frames`, for the 3D view."""
        self.sections["tracks"] = view.tracks_data(frames, volume)

    def show_field(self, frame: int, field: FlowField) -> None:
        """A field that the 3D view can slice."""
        self.sections[f"field_{frame:04d}"] = view.field_data(frame, field)

    def render(self, summary: Mapping[str, Any]) -> str:
        """The page."""
        notes = [*summary["failures"], *filter(None, [outdated(summary)]), *summary["warnings"]]
        listed = "".join(f"<li>{escape(note)}</li>" for note in notes[:_ROWS])
        speed = f"{summary['unit'] or 'units'}/s"
        tracks, names = summary.get("tracks"), [*_ORDER, *sorted(self.sections.keys() - set(_ORDER))]
        frames = [
            (
                name,
                entry["particles"],
                *([tracks.get(name, {}).get("tracks")] if tracks else []),
                f"{entry['unexplained']:.2%}",
                None if entry.get("chance") is None else f"{entry['chance']:.1%}",
            )
            for name, entry in summary["frames"].items()
        ]
        pairs = [
            (
                name,
                entry.get("pairs"),
                entry["mean_speed"],
                entry.get("held_out_error"),
                f"{entry.get('supported_share', 1):.0%}",
            )
            for name, entry in summary["pairs"].items()
        ]
        return (
            '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
            f"<title>torchpiv report</title><style>{_STYLE}</style><h1>torchpiv report</h1>"
            f"<p>{escape(self.title)}; version {summary['torchpiv_version']}, "
            f"{summary['seconds']['total']:.0f} seconds</p>"
            + (f'<h2>Warnings</h2><ul class="warn">{listed}</ul>' if notes else "<p>There were no warnings.</p>")
            + (view.viewer(summary.get("track_lengths", {})) if "tracks" in self.sections else "")
            + "<h2>Summary</h2>"
            + _fluid_tables(summary)
            + _table(
                ("Field", "Pairs", f"Mean speed, {speed}", f"Held-out error, {speed}", "Volume supported"),
                pairs,
            )
            + _table(("Frame", "Particles", *["Tracked"] * bool(tracks), "Light unexplained", "Chance matches"), frames)
            + "".join(
                f'<section id="{name}">{self.sections[name]}</section>' for name in names if name in self.sections
            )
            + "</html>\n"
        )
