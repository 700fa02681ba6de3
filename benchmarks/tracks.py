"""Tracks: accuracy on yardstick films, speed beside OpenLPT's Shake-The-Box, long films, and laboratory recordings."""

import argparse
import json
import shutil
import time
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import psutil
import torch
from common import SHARED, WORK, YARDSTICK, make_case, require_shared, timed, torchpiv, yardstick
from scipy.spatial import KDTree

from torchpiv import Settings, load_experiment, read_flow, read_particles, read_tracks, run, track
from torchpiv.io import init_experiment, read_pairs

VOXEL, DT = 0.05, 0.001  # the yardstick's
FILMS = {  # the generator's options, and the seed
    "noisy": ("--size 352 352 352 --dns --frames 24 --noise 0.03", 3),
    "optics": ("--size 352 352 352 --dns --frames 24 --lab --noise 0.01 --optics all", 4),
    "dense": ("--dns --frames 20 --ppp 0.3", 5),
    "denser": ("--dns --frames 20 --ppp 0.4", 8),
}
OUT = WORK / "results" / "tracks"


def coverage(case: Path, out: Path) -> list[float]:
    """The shares of errors in position, velocity and acceleration that are within two stated deviations."""
    truth, within = dict(np.load(case / "truth.npz")), []
    units = np.array([[VOXEL], [VOXEL / DT], [VOXEL / DT**2]])
    for frame, true in enumerate(truth["tracks"]):
        found = read_tracks(out / f"tracks_{frame:04d}.csv")
        states = torch.stack([found.positions, found.velocities, found.accelerations], 1).numpy() / units
        distance, index = KDTree(true).query(states[:, 0])
        errors = states - np.c_[true, truth["states"][frame, :, :6]][index].reshape(-1, 3, 3)
        errors[:, 0] -= np.median(errors[:, 0], 0)  # no self-calibration can see a common shift
        within.append((abs(errors) < 2 * found.std.numpy() / units)[distance < 2])
    return np.concatenate(within).mean((0, 2)).round(3).tolist()


def films(args: argparse.Namespace) -> None:
    """The yardstick's scores, with no settings."""
    for name in args.films:
        case = make_case(FILMS[name][0], args.seed or FILMS[name][1])
        figures = torchpiv("track", case, "--out", OUT, "--overwrite")
        print(name, figures, yardstick("score_film.py", case, OUT).strip(), "covered", coverage(case, OUT), flush=True)


def speed(args: argparse.Namespace) -> None:
    """Whole processes side by side, and the cost of a full-size frame once tracks are running."""
    case = make_case("--size 512 512 352 --dns --frames 20 --ppp 0.05", args.seed or 6)

    def thrice() -> list[float]:
        return [torchpiv("track", case, "--out", OUT, "--overwrite")["seconds"] for _ in range(3)]

    times = thrice()
    print("torchpiv", times, yardstick("score_film.py", case, OUT).strip(), flush=True)
    if args.peer:
        theirs = timed(args.peer, "-B", YARDSTICK / "openlpt_stb.py", case, OUT / "peer")[0]["seconds"]
        ours = np.median(times := times + thrice())  # before and after, as a shared machine's speed drifts
        print(f"torchpiv {times}, median {ours:.1f} s")
        table = np.loadtxt(OUT / "peer" / "tracks.csv", delimiter=",", skiprows=1)
        for frame in range(20):  # in the scorer's layout; it has no velocities
            rows = np.pad(table[table[:, 1] == frame][:, [0, 2, 3, 4]], ((0, 0), (0, 6)))
            path, header = OUT / "peer" / f"tracks_{frame:04d}.csv", "track,x,y,z,u,v,w,ax,ay,az"
            np.savetxt(path, rows, "%.9g", ",", header=header, comments="")
        print(f"OpenLPT {theirs} s, {theirs / ours:.1f} times as long", yardstick("score_film.py", case, OUT / "peer"))
    case = make_case("--frames 26", args.seed or 7)
    short, long = (torchpiv("track", case, "--out", OUT, "--overwrite", "--frames", f":{n}") for n in (6, 26))
    print(f"full size: {(long['seconds'] - short['seconds']) / 20:.2f} s for each further frame; 26 frames", long)


def breaks(case: Path, out: Path) -> float:
    """The share of true steps that are found under two track numbers."""
    numbers = []
    for frame, true in enumerate(np.load(case / "truth.npz")["tracks"]):
        found = read_tracks(out / f"tracks_{frame:04d}.csv")
        distance, index = KDTree(true).query(found.positions.numpy() / VOXEL, distance_upper_bound=2)
        numbers.append(dict(zip(index[distance < 2].tolist(), found.numbers[distance < 2].tolist(), strict=True)))
    return float(np.mean([a[key] != b[key] for a, b in pairwise(numbers) for key in a.keys() & b.keys()]))


def long(args: argparse.Namespace) -> None:
    """200 frames: memory along the way, and two workers."""
    case, samples = make_case("--size 256 256 352 --frames 200 --speed 0.25", args.seed or 9), {}

    def watch(event) -> None:
        if event.stage == "film":
            samples[event.step] = round(psutil.Process().memory_info().rss / 1e9, 2), round(time.perf_counter() - start)

    start = time.perf_counter()
    track(load_experiment(case), OUT, overwrite=True, callback=watch)
    print("GB and seconds after frame", samples, flush=True)
    torchpiv("track", case, "--out", OUT, "--overwrite", "--workers", 2, "--frames", ":42")  # fills their caches
    for options in ([], ["--workers", 2]):
        figures = torchpiv("track", case, "--out", OUT, "--overwrite", *options)
        tracks = sum(json.loads((OUT / "summary.json").read_text())["track_lengths"].values())
        print(options, figures, f"{tracks} tracks; breaks {breaks(case, OUT):.4%}", flush=True)


def real(args: argparse.Namespace) -> None:
    """Each recording's last frame is withheld, reconstructed alone, and predicted from the others."""
    for name in args.recordings:
        folder = WORK / "real" / name
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(SHARED / "real" / name, folder, copy_function=shutil.copyfile)
        folder.chmod(0o755)
        experiment = load_experiment(init_experiment(folder, overwrite=True))
        last, dt, out = len(experiment) - 1, experiment.dt, OUT.with_name(f"tracks-{name}")
        summary = track(experiment, out, frames=slice(last), overwrite=True)
        run(experiment, out, frames=slice(last, None), flow=False)
        print(name, "tracks of each length", summary["track_lengths"])
        pairs = out.with_name(f"pairs-{name}")
        run(experiment, pairs, Settings().updated({"flow": {"tracks": False}}), frames=slice(last), overwrite=True)
        ends = read_tracks(out / f"tracks_{last - 1:04d}.csv")
        middles, velocities = read_pairs(pairs / f"pairs_{last - 2:04d}.csv")
        guesses = {
            "tracks": ends.positions + dt * (ends.velocities + dt / 2 * ends.accelerations),
            "a pair's own step": middles + 1.5 * dt * velocities,
            "a pair's field": read_flow(pairs / f"flow_{last - 2:04d}.nc").carry(middles + dt / 2 * velocities),
        }
        withheld = KDTree(read_particles(out / f"particles_{last:04d}.csv").positions / summary["voxel"])
        for method, places in guesses.items():
            misses = withheld.query(places / summary["voxel"])[0]
            near = misses[misses < 5]  # most others were not found in the withheld frame
            print(
                f"  {method}: {len(near)} of {len(misses)} within 5 voxels, by a median {np.median(near):.2f}",
                flush=True,
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (films, speed, long, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--films", nargs="*", default=list(FILMS), choices=FILMS)
    parser.add_argument("--recordings", nargs="*", default=["pyptv_splitter", "openptv_cavity", "pyptv_ventricle"])
    parser.add_argument("--peer", help="the Python of an environment with openlpt==2.2.4, numpy, scipy and tifffile")
    parser.add_argument("--seed", type=int, help="in place of those of the documented figures")
    options = parser.parse_args()
    require_shared()
    warnings.simplefilter("ignore")
    for part in options.parts:
        parts[part](options)
