"""Write the projections of OpenLPT and optv that the camera tests compare with.

Run it with the Python of an environment that has `openlpt==2.2.4` and `optv`.
"""

import json
from pathlib import Path

import numpy as np
import pyopenlpt
from optv.calibration import Calibration
from optv.imgcoord import image_coordinates
from optv.parameters import ControlParams
from optv.transforms import convert_arr_metric_to_pixel

ROOT = Path(__file__).resolve().parents[1]
REAL = ROOT.parent / "shared" / "real"

points = np.random.default_rng(0).uniform(-18, 18, (8, 3)).round(2)
pixels = {}
for name in ("cam1", "cam1_refract", "cam3_poly", "cam5", "cam6_refract"):
    camera = pyopenlpt.Camera(str(REAL / (file := f"cameras/openlpt/{name}.txt")))
    pixels[file] = [[(pixel := camera.project(pyopenlpt.Pt3D(*point)))[0], pixel[1]] for point in points]
control = ControlParams(4)
control.read_control_par(str(REAL / "openptv_cavity/parameters/ptv.par"))
for k in range(1, 5):
    stem, calibration = f"openptv_cavity/cal/cam{k}.tif", Calibration()
    calibration.from_file(bytes(REAL / f"{stem}.ori"), bytes(REAL / f"{stem}.addpar"))
    metric = image_coordinates(points, calibration, control.get_multimedia_params())
    pixels[f"{stem}.ori"] = convert_arr_metric_to_pixel(metric, control)
rounded = {name: np.round(values, 4).tolist() for name, values in pixels.items()}
text = json.dumps({"points": points.tolist(), "pixels": rounded})
(ROOT / "tests/data/reference_projections.json").write_text(text + "\n")
