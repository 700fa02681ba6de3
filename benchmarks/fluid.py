"""Velocity, acceleration and pressure from tracks: yardstick films beside two baselines, convection, and a sphere."""

import argparse
import json
import math
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import torch
from common import ROOT, SHARED, WORK, make_case, require_shared, torchpiv, yardstick
from scipy import fft
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
from scipy.spatial import ConvexHull

from torchpiv import FluidField, Tracks, Volume, assimilate_tracks, load_experiment, read_fluid, read_tracks
from torchpiv.core.field import interpolate
from torchpiv.io.results.fluid_files import write_fluid
from torchpiv.walls import Mesh, Walls

FILM, SEED, DT, VISCOSITY = "--size 352 352 352 --dns --frames 24 --noise 0.03", 3, 0.001, 1.0
SCORED = range(6, 18)
OUT = WORK / "results" / "fluid"


def tracked(ppp: float) -> tuple[Path, Path]:
    """A yardstick case, and the folder of its tracks."""
    case, out = make_case(FILM + f" --ppp {ppp}" * (ppp != 0.1), SEED), OUT / f"tracks-{ppp}"
    torchpiv("track", case, "--out", out)
    return case, out


def linear(tracks: Tracks, volume: Volume, shape: tuple[int, ...] = (60, 60, 60)) -> FluidField:
    """Linear interpolation, and the pressure whose gradient is nearest to its accelerations, by cosine transforms."""
    points, values = tracks.positions.numpy(), torch.cat([tracks.velocities, tracks.accelerations], 1).numpy()
    nodes, steps = volume.nodes(shape).numpy(), volume.size.numpy() / (np.array(shape) - 1)
    grid = LinearNDInterpolator(points, values)(nodes)
    outside = np.isnan(grid[..., 0])
    grid[outside] = NearestNDInterpolator(points, values)(nodes[outside])
    source, symbol = np.zeros(shape), np.zeros(shape)
    for axis, (n, step) in enumerate(zip(shape, steps, strict=True)):
        along = np.moveaxis(grid[..., 3 + axis], axis, -1)
        source += np.moveaxis(np.diff((along[..., 1:] + along[..., :-1]) / 2, prepend=0, append=0), -1, axis) / step
        np.moveaxis(symbol, axis, -1)[...] += (2 * np.sin(np.pi * np.arange(n) / (2 * n)) / step) ** 2
    symbol[0, 0, 0] = np.inf
    pressure = fft.idctn(fft.dctn(source) / symbol)
    parts = grid[..., :3], grid[..., 3:], pressure, np.ones(shape, bool)
    return FluidField(*map(torch.from_numpy, parts), volume)


def films(args: argparse.Namespace) -> None:
    """From the images, with no settings; then each frame alone, and linear interpolation."""
    for ppp in args.ppp:
        case, tracks = tracked(ppp)
        for method in args.methods:
            out, cost = OUT / f"{method}-{ppp}", {}
            shutil.rmtree(out, ignore_errors=True)
            if method == "linear":
                out.mkdir()
                for frame in SCORED:
                    found = linear(read_tracks(tracks / f"tracks_{frame:04d}.csv"), load_experiment(case).volume)
                    write_fluid(out / f"fluid_{frame:04d}.nc", found, DT, None, {})
            else:
                alone = "--set", "fluid.dynamics=0", "--set", "fluid.margin=0", "--frames", f"{SCORED[0]}:{SCORED.stop}"
                cost = torchpiv(
                    "assimilate", tracks, "--viscosity", VISCOSITY, "--out", out, *alone * (method != "fit")
                )
            print(ppp, method, cost, yardstick("score_film.py", case, out).strip(), flush=True)


def scale(args: argparse.Namespace) -> None:
    """Processor seconds a frame in a quarter, a half and all of the volume."""
    case, out = tracked(0.1)
    tracks = Tracks.joined([read_tracks(out / f"tracks_{frame:04d}.csv") for frame in range(10, 14)])
    whole = load_experiment(case).volume
    for part in ([0.25] * 3, [1, 0.5, 0.5], [1, 1, 0.5], [1, 1, 1]):  # the first also loads the kernels
        start = time.process_time()
        box = assimilate_tracks(tracks, DT, VISCOSITY, Volume(whole.min, whole.min + whole.size * torch.tensor(part)))
        print(math.prod(part), box.energy.box.shape, round((time.process_time() - start) / 4, 1), flush=True)


def convection(args: argparse.Namespace) -> None:
    """Rayleigh-Benard tracers, as a table of another program's, at the probes."""
    data = {name: torch.tensor(x).double() for name, x in np.load(SHARED / "real/rbc_tracers/tracks.npz").items()}
    (frames, count), probes, true = data["temperature"].shape, data["probes"], data["probe_velocity"]
    numbers = torch.cartesian_prod(torch.arange(frames), torch.arange(count)).flip(1)
    force = torch.nn.functional.pad(data["temperature"].view(-1, 1), (2, 0))
    OUT.mkdir(parents=True, exist_ok=True)
    table, out = OUT / "convection.csv", OUT / f"convection{'-walls' * args.walls}{'-corner' * args.corner}"
    rows = torch.cat([numbers, data["position"].view(-1, 3), force], 1)
    if args.corner:
        corner = Volume([0.62, 0, 0.55], [1, 0.33, 1])
        rows, inside = rows[corner.contains(rows[:, 2:5])], corner.contains(probes)
        probes, true, data["probe_pressure"] = probes[inside], true[inside], data["probe_pressure"][inside]
    np.savetxt(table, rows, "%.8g", ",", header="track,frame,x,y,z,fx,fy,fz", comments="")
    options = ["--dt", float(data["dt"]), "--viscosity", float(data["viscosity"]), "--out", out, "--overwrite"]
    options += [f"--wall={axis}={side}" for axis in "xyz" for side in (0, 1) if args.walls]
    print(torchpiv("assimilate", table, *options))
    field = read_fluid(out / "fluid_0004.nc")
    errors = (field.flow().at(probes) - true).norm(dim=1) / true.norm(dim=1).mean()
    pressure = interpolate(field.pressure[..., None], field.volume, probes)[:, 0] - data["probe_pressure"]
    near = torch.minimum(probes, 1 - probes).amin(1) < count ** (-1 / 3)
    print(f"velocity {errors.mean():.1%}, within a spacing of a wall {errors[near].mean():.1%}")
    print(f"pressure {pressure.std() / data['probe_pressure'].std():.1%}")
    print(json.loads((out / "summary.json").read_text())["fluid"]["0004"])


def sphere(args: argparse.Namespace) -> None:
    """The force on a sphere in Stokes flow, over the true drag."""
    sys.path.insert(0, str(ROOT / "tests" / "fluid"))
    from flows import CUBE, stokes, traced

    radius, viscosity = 0.25, 20.0
    for count in args.tracers:
        torch.manual_seed(0)
        tracks = traced(stokes(radius), count, 3, 0.01, keep=lambda x: (x - 0.5).norm(dim=1) > radius)
        corners = 0.5 + radius * torch.nn.functional.normalize(torch.randn(4000, 3, dtype=torch.float64), dim=1)
        walls = Walls([Mesh(corners[torch.from_numpy(ConvexHull(corners).simplices).long()])])
        force = assimilate_tracks(tracks, 0.01, viscosity, CUBE, walls=walls).loads(1)[0].force
        print(count, (force / (6 * math.pi * viscosity * radius)).numpy().round(3), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (films, scale, convection, sphere)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--ppp", type=float, nargs="*", default=(0.1, 0.05, 0.02))
    parser.add_argument("--methods", nargs="*", default=("fit", "snapshot", "linear"))
    parser.add_argument("--walls", action="store_true", help="give convection its six walls")
    parser.add_argument("--corner", action="store_true", help="only the corner with the most probes")
    parser.add_argument("--tracers", type=int, nargs="*", default=(12000, 2000), help="around the sphere")
    arguments = parser.parse_args()
    if arguments.part != "sphere":
        require_shared()
    parts[arguments.part](arguments)
