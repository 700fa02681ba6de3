"""OpenPTV's lid-driven cavity: the field beside a planar correlation."""

from itertools import pairwise

import numpy as np
import torch
from common import ROOT, SHARED, WORK, require_shared, torchpiv
from matplotlib.figure import Figure
from scipy.signal import fftconvolve

from torchpiv import load_experiment, read_flow
from torchpiv.imaging.background import static_background
from torchpiv.io import read_camera, read_pairs

CAMERA, HALF, SEARCH = 2, 24, 10  # windows of 48 pixels


def planar_shift(images: np.ndarray, column: int, row: int) -> np.ndarray:
    """The sub-pixel shift that best correlates one window, over all successive frames."""
    total = 0
    for first, second in pairwise(images):
        window = first[row - HALF : row + HALF, column - HALF : column + HALF]
        area = second[row - HALF - SEARCH : row + HALF + SEARCH, column - HALF - SEARCH : column + HALF + SEARCH]
        total = total + fftconvolve(area, (window - window.mean())[::-1, ::-1], "valid")
    i, j = np.array(np.unravel_index(total[1:-1, 1:-1].argmax(), (2 * SEARCH - 1,) * 2)) + 1
    lines = total[i, j - 1 : j + 2], total[i - 1 : i + 2, j]
    return np.array([j, i]) - SEARCH + [(a - c) / (2 * (a - 2 * b + c)) for a, b, c in lines]


require_shared()
path, out = SHARED / "real" / "openptv_cavity", WORK / "results" / "cavity"
print(torchpiv("run", path, "--out", out, "--overwrite"))

experiment = load_experiment(path)
frames = [experiment.image(CAMERA, frame) for frame in range(5)]
moving = torch.stack(frames) - static_background(frames)

camera, field = read_camera(out / f"corrected_cam{CAMERA + 1}.json"), read_flow(out / "flow_0000.nc")
sheet = read_pairs(out / "pairs_0000.csv")[0]
axes = [torch.linspace(*sheet[:, a].quantile(sheet.new_tensor([0.03, 0.97])).tolist(), 16).double() for a in (0, 1)]
points = torch.cartesian_prod(*axes, sheet[:, 2].median()[None])
pixels = camera(points).numpy()
ours = (camera(points + field.at(points) / 2) - camera(points - field.at(points) / 2)).numpy()
film = moving.nan_to_num().clamp(0, 30).numpy()
planar = np.array([planar_shift(film, *pixel.round().astype(int)) for pixel in pixels])
cosines = (ours * planar).sum(1) / np.linalg.norm(ours, axis=1) / np.linalg.norm(planar, axis=1)
angles = np.degrees(np.arccos(cosines.clip(-1, 1)))
print(f"angle to the planar correlation: median {np.median(angles):.1f} degrees, {(angles < 30).mean():.0%} below 30")

figure = Figure(figsize=(6.4, 6), layout="constrained")
plot = figure.subplots()
plot.imshow(frames[0], cmap="gray_r", vmax=400)
for shifts, colour, label in ((planar, "#d9822b", "planar correlation"), (ours, "#2c5aa0", "torchpiv, projected")):
    plot.quiver(
        *pixels.T, *shifts.T, color=colour, angles="xy", scale_units="xy", scale=0.125, width=0.003, label=label
    )
plot.set(xlim=(120, 1150), xlabel="column", ylabel="row")
plot.legend(loc="lower right")
figure.savefig(ROOT / "docs/images/cavity.jpg", dpi=110)
