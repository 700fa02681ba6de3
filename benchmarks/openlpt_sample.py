"""OpenLPT on its own one-frame sample. Run by speed.py in OpenLPT's environment; prints the IPR call's seconds."""

import argparse
import time
from pathlib import Path

import numpy as np
import pyopenlpt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sample", type=Path)
parser.add_argument("out", type=Path)
parser.add_argument("--loops", type=int, default=4)
parser.add_argument("--shakes", type=int, default=4)
parser.add_argument("--tolerance", type=float, default=0.6, help="pixels")
parser.add_argument("--reduced", type=int, default=0, help="cameras that later loops may do without")
parser.add_argument("--dimmest", type=int, default=30, help="counts")
args = parser.parse_args()
sample, out, views = args.sample.resolve(), args.out.resolve(), range(1, 5)
out.mkdir(parents=True, exist_ok=True)

files = {f"list{k}.txt": [sample / f"img_cam{k}.tif"] * 5 for k in views}  # its blob is fitted to five frames
files["tracer.txt"] = [
    *(10, 4, 30, 0.25, 51, 51, 51, 25),  # tracking, which is not used
    *(args.loops, args.shakes, 0.1, args.tolerance, 1.25 * args.tolerance, args.reduced, 2, args.dimmest, 2),
]
files["config.txt"] = [
    *("0,4", 1, 0, len(views)),
    *(f"{sample}/cam{k}.txt,255" for k in views),
    *(out / f"list{k}.txt" for k in views),
    *("-20,20,-20,20,-20,20", 0.04, out, "Tracer", out / "tracer.txt", "0,-1"),
]
for name, lines in files.items():
    (out / name).write_text("\n".join(map(str, lines)) + "\n")

basic, tracer, images = pyopenlpt.BasicSetting(), pyopenlpt.TracerConfig(), []
basic.readConfig(str(out / "config.txt"))
tracer.readConfig(str(out / "tracer.txt"), basic)
for k in views:
    film = pyopenlpt.ImageIO()
    film.loadImgPath("", str(out / f"list{k}.txt"))
    images.append(film.loadImg(0))
began = time.perf_counter()
tracers = pyopenlpt.IPR(basic._cam_list).runIPR(tracer, images)
took = time.perf_counter() - began
table = [[each._pt_center[axis] for axis in range(3)] for each in tracers]
np.savetxt(out / "particles_0000.csv", table, delimiter=",", header="x,y,z", comments="")
print("seconds", took)
