"""Laboratory recordings as a new user runs them, and controls in which the truth is known."""

import argparse
import json
import shutil
import warnings
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import torch
from common import ROOT, SHARED, WORK, require_shared, torchpiv
from matplotlib.figure import Figure

from torchpiv import Settings, load_experiment, read_flow, read_particles, run
from torchpiv.cameras import CorrectedCamera, PolynomialCamera
from torchpiv.core.events import ignore
from torchpiv.imaging import prepare, render
from torchpiv.io import init_experiment, read_camera, read_pairs
from torchpiv.neighbors import nearest
from torchpiv.pipeline.recording import Recording
from torchpiv.reconstruction.adaptive.loop import AdaptiveLoop

RECORDINGS = "pyptv_ventricle", "pyptv_splitter", "openptv_cavity", "myptv_recording"


def as_a_user(name: str) -> tuple[Path, Path]:
    """Copy a recording, `init` it unless it has no project file to go by, and `run` it in pairs."""
    folder, out = WORK / "real" / name, WORK / "results" / name
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(SHARED / "real" / name, folder, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    if name != "myptv_recording":
        init_experiment(folder, overwrite=True)
    print(name, torchpiv("run", folder, "--out", out, "--overwrite", "--set", "flow.tracks=false"))
    summary, fields = json.loads((out / "summary.json").read_text()), sorted(out.glob("flow_*.nc"))
    cosines = []
    for (i, a), (j, b) in combinations(enumerate(map(read_flow, fields)), 2):
        if j > i + 1:
            u, v = (field.velocity[a.support & b.support].flatten() for field in (a, b))
            cosines.append(round(float(u @ v / u.norm() / v.norm()), 3))
    print("  particles", [frame["particles"] for frame in summary["frames"].values()])
    print("  chance", [round(frame["chance"], 3) for frame in summary["frames"].values()])
    print("  pairs", [pair["pairs"] for pair in summary["pairs"].values()])
    print("  cosines of fields with no frame in common", cosines)
    print("  corrected by", [round(shift, 1) for shift in summary["self_calibration"]["shifts"]], "pixels")
    return folder, out


def steadiness(folder: Path, out: Path) -> None:
    """The pairs again, with the first camera's image moved by a fiftieth of a pixel."""
    experiment = load_experiment(folder)
    shift = PolynomialCamera(torch.zeros(1, 3).double(), torch.tensor([[0.02], [0]]).double())
    moved = replace(experiment, cameras=[CorrectedCamera(experiment.cameras[0], shift), *experiment.cameras[1:]])
    settings = Settings().updated({"flow": {"tracks": False}})
    summaries = (
        json.loads((out / "summary.json").read_text()),
        run(moved, out.with_name(f"{out.name}_moved"), settings, overwrite=True),
    )
    before, after = (torch.tensor([pair["pairs"] for pair in own["pairs"].values()]) for own in summaries)
    changes = f"{after.sum() / before.sum() - 1:+.1%} in all, {(after / before - 1).abs().max():.1%} at most"
    print("  pairs with a camera 0.02 pixels off", after.tolist(), changes, flush=True)


def picture(folder: Path, out: Path) -> None:
    """The README's picture: a recorded view, a detail of it with the particles found, and the field."""
    image, camera = load_experiment(folder).image(0, 0), read_camera(out / "corrected_cam1.json")
    positions, field = read_particles(out / "particles_0000.csv").positions, read_flow(out / "flow_0000.nc")
    figure = Figure(figsize=(12, 4.3), layout="constrained")
    whole, detail, plane = figure.subplots(1, 3)
    for axes, title in ((whole, "One of four views"), (detail, "Detail, with the particles found")):
        axes.imshow(image, cmap="gray")
        axes.set(title=title, xticks=[], yticks=[])
    pixels = camera(positions)
    column, row = pixels.median(0).values.tolist()
    detail.scatter(*pixels.T, s=70, facecolors="none", edgecolors="#ff9d2e", linewidths=0.8)
    detail.set(xlim=(column - 45, column + 45), ylim=(row + 45, row - 45))
    whole.indicate_inset((column - 45, row - 45, 90, 90), edgecolor="#ff9d2e", alpha=1)
    z = int(field.support.sum((0, 1)).argmax())
    velocity, (x, y, depths) = torch.where(field.support[..., None], field.velocity, torch.nan)[:, :, z], field.axes
    figure.colorbar(plane.pcolormesh(x, y, velocity.norm(dim=2).T), label="mm a frame")
    plane.quiver(x[::3], y[::3], *velocity[::3, ::3, :2].permute(2, 1, 0), color="white", width=0.004)
    plane.set(title=f"Velocity at z = {depths[z]:.0f} mm", xlabel="x, mm", ylabel="y, mm", aspect="equal")
    figure.savefig(ROOT / "docs/images/splitter.jpg", dpi=100)


def depths(out: Path, loop: AdaptiveLoop) -> None:
    """Pairs by depth, beside the number of ghosts there by the decoys before any is sorted out."""
    z = torch.cat([read_pairs(path)[0][:, 2] for path in out.glob("pairs_*.csv")])
    print(f"  pairs outside z = -65 to -35: {((z < -65) | (z > -35)).double().mean():.1%}")
    for low, high in ((-90, -71), (-71, -65), (-65, -35), (-35, -5)):
        pairs, real, false = (
            int(((v > low) & (v <= high)).sum())
            for v in (z, loop.particles.positions[:, 2], loop.decoys.positions[:, 2])
        )
        print(f"  z {low} to {high}: {pairs / len(z):.1%} of pairs; ghosts {loop.state.stride * false} of {real}")


def explained(loop: AdaptiveLoop, keep: torch.Tensor) -> float:
    """The share of the squared light that the model explains, within two deviations of the particles' centres."""
    spots, images = loop.energy.spots(loop.particles[keep]), loop.energy.images.nan_to_num()
    unit = render(spots.pixels.float(), 1 + 0 * spots.peaks, spots.widths, images.shape[1:], spots.reach, spots.slants)
    near = unit > 0.135
    return float(1 - loop.residuals[near].square().sum() / images[near].square().sum())


def controls(folder: Path, out: Path) -> None:
    """Implants in the first frame, and views that cannot belong together."""
    experiment, settings = load_experiment(folder), Settings()
    recording, raw = Recording(experiment, settings, "cpu", ignore), experiment.images(0)

    def reconstructed(images: list[torch.Tensor], static: list = recording.static) -> AdaptiveLoop:
        loop = AdaptiveLoop(recording.rig, prepare(images, static=static), settings.particles, None, ignore)
        loop.finish()
        return loop

    def reported(loop: AdaptiveLoop) -> torch.Tensor:
        return loop.credible().keep & recording.rig.volume.contains(loop.particles.positions)

    loop = reconstructed(raw)
    found = loop.particles[reported(loop)]
    print(f"  one frame alone: {len(found)} particles; {explained(loop, reported(loop)):.0%} of their light explained")
    if "splitter" in folder.name:
        depths(out, loop)
        picture(folder, out)

    # Each implant has the brightness and shapes of a particle that was found, some 50 pixels from it.
    torch.manual_seed(0)
    implants = found[torch.randint(len(found), (min(max(len(found) // 10, 40), 300),))]
    implants.positions = implants.positions + 30 * recording.rig.voxel * torch.randn_like(implants.positions)
    implants = implants[recording.rig.volume.contains(implants.positions)]
    spots, energy = loop.energy.spots(implants), loop.energy
    light = render(spots.pixels.float(), *spots[1:3], energy.images.shape[1:], spots.reach, spots.slants)
    light += energy.blobs.skirts[:, None, None] * energy.skirt_light(spots)
    scaled = zip(raw, light, loop.exposure.scales, strict=True)
    again = reconstructed([(image + scale * more).round().clamp_max(255) for image, more, scale in scaled])
    apart = nearest(
        implants.positions @ loop.to_pixels, again.particles[reported(again)].positions @ loop.to_pixels, 1
    )[1]
    hits, bright = apart[:, 0] < 1.5, implants.intensities >= implants.intensities.median()
    shares = f"{hits.float().mean():.0%} of {len(hits)}, {hits[bright].float().mean():.0%} of the brighter half"
    print("  implants found:", shares)

    mixed = [experiment.image(k, k) for k in range(len(raw))]
    print("  from mixed frames:", int(reported(reconstructed(mixed)).sum()))
    # In a slow flow, mixed frames still show the same particles. Views that are also moved apart do not.
    moves = [(31 * k * k % 47, -13 * k * (k % 2)) for k in range(len(raw))]
    images, static = (
        [i if i is None else i.roll(m, (0, 1)) for i, m in zip(t, moves, strict=True)]
        for t in (mixed, recording.static)
    )
    print("  from mixed frames that are moved apart:", int(reported(reconstructed(images, static)).sum()), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="*", default=RECORDINGS)
    require_shared()
    warnings.simplefilter("ignore")
    for name in parser.parse_args().recordings:
        places = as_a_user(name)
        steadiness(*places)
        controls(*places)
