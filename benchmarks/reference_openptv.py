"""Write the world points that optv takes for blobs at known pixels, which the camera tests compare with.

It finds the blobs with its own detection and undoes the distortion as it does before triangulating, so both of its
conventions count. Run it with the Python of an environment that has `optv` and `scipy`.
"""

import json
from pathlib import Path

import numpy as np
from optv.calibration import Calibration
from optv.imgcoord import flat_image_coordinates
from optv.parameters import ControlParams, TargetParams
from optv.segmentation import target_recognition
from optv.transforms import convert_arr_pixel_to_metric, distorted_to_flat
from scipy.optimize import least_squares

PROJECT = Path(__file__).resolve().parents[1] / "tests/data/openptv"

control, calibration = ControlParams(1), Calibration()
control.read_control_par(str(PROJECT / "parameters/ptv.par"))
calibration.from_file(bytes(PROJECT / "cal/cam1.tif.ori"), bytes(PROJECT / "cal/cam1.tif.addpar"))
limits = {"pixel_count_bounds": (4, 200), "xsize_bounds": (2, 20), "ysize_bounds": (2, 20)}
settings = TargetParams(discont=100, gvthresh=[10] * 4, min_sum_grey=50, cross_size=2, **limits)
rows, columns = np.indices((480, 640))
pixels, points = [(column, row) for column in (30, 300, 610) for row in (25, 250, 455)], []
for depth, (column, row) in enumerate(pixels):
    image = 250 * np.exp(-((columns - column) ** 2 + (rows - row) ** 2) / 4)
    found = target_recognition(image.round().astype(np.uint8), settings, 0, control)  # it owns its targets' memory
    flat = distorted_to_flat(convert_arr_pixel_to_metric(np.array([found[0].pos()]), control), calibration, tol=1e-12)

    def miss(xy, depth=depth, flat=flat):
        point = np.array([[*xy, 5.0 * depth - 20]])
        return (flat_image_coordinates(point, calibration, control.get_multimedia_params()) - flat)[0]

    points.append([*least_squares(miss, [0.0, 0.0]).x.round(6).tolist(), 5.0 * depth - 20])
(PROJECT / "detected.json").write_text(json.dumps({"points": points, "pixels": pixels}) + "\n")
