"""Other people's pictures of plates as `plate.toml` files, and their marks to compare with."""

import numpy as np
import torch
from scipy.spatial import KDTree

from torchpiv.cameras import fit_camera

PLANES = -3, -2, -1, 0, 1, 2, 3
ORIGINS = {1: [220, 810], 3: [110, 740]}


def two_level(real, folder, origin, planes=PLANES):
    text = '[plate]\npitch = 15.0\nunit = "mm"\nlevels = 2\n'
    for k, pixel in ORIGINS.items():
        images = [(real / f"plates/two_level/cam{k}_z{z:+d}mm.tif").as_posix() for z in planes]
        text += f"[[camera]]\nimages = {images}\nz = {list(planes)}\n" + f"origin = {pixel}\n" * origin
    (folder / "plate.toml").write_text(text)
    return folder / "plate.toml"


def staircase(real, folder, cameras=(1, 2, 3)):
    source = (real / "plates/staircase").as_posix()
    text = f'[plate]\nmarks = "{source}/target_file"\nunit = "mm"\n'
    text += "".join(f'[[camera]]\nimages = "{source}/cam{k}.tif"\n' for k in cameras)
    (folder / "plate.toml").write_text(text)
    return folder / "plate.toml"


def compared(ours, theirs, first_pixel=0, planes=None):
    """Our table of marks against theirs. The errors are RMS pixels, of a matrix fitted to the marks that both have."""
    ours, theirs = np.loadtxt(ours, delimiter=",", skiprows=1), np.loadtxt(theirs, skiprows=1)
    theirs = theirs[np.isin(theirs[:, 2], planes)] if planes else theirs
    theirs[:, 3:] -= first_pixel
    distances, nearest = KDTree(ours[:, :3]).query(theirs[:, :3])
    same = ours[nearest[distances < 1e-6]], theirs[distances < 1e-6]
    errors = [fit_camera(*torch.from_numpy(own[:, :5]).split(3, 1), "pinhole").error for own in same]
    median = float(np.median(np.linalg.norm(same[0][:, 3:5] - same[1][:, 3:], axis=1)))
    return {"found": len(same[0]) / len(theirs), "median": median, "ours": errors[0], "theirs": errors[1]}
