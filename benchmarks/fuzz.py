"""Feed damaged files to the hand-written parsers, under a memory cap: each must give a result or an `InputError`.

python benchmarks/fuzz.py [--seconds 120] [NAME...]

A failing input is kept, and its path is printed. This needs Linux or macOS.
"""

import argparse
import random
import re
import resource
import shutil
import signal
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np
import torch

from torchpiv import InputError, load_experiment
from torchpiv.io import export, init_experiment, read_camera, read_image, read_particles
from torchpiv.io.images.files import opened
from torchpiv.io.images.names import order
from torchpiv.io.images.series import Series
from torchpiv.io.images.timeline import align
from torchpiv.io.tracks.foreign import open_tracks

ROOT = Path(__file__).resolve().parents[1]
REAL, DATA = ROOT.parent / "shared/real", ROOT / "tests/data"
sys.path += [str(ROOT / "tests"), str(ROOT / "tests/io")]
CAP, PATIENCE = 4 * 2**30, 20  # bytes of address space beyond the libraries'; seconds for one input
NUMBERS = [
    "0",
    "-1",
    "1",
    "2",
    "1e308",
    "-1e308",
    "1e-320",
    "nan",
    "inf",
    "9" * 30,
    "9" * 5000,
    "4294967296",
    "",
    "0.5",
]
NUMBERS += ["\u00b2", "\u0663", "true", "[]", "{}", '"a"', "1,5"]
MARKS = [*"\"'[]{}()#%,;=:*?/\\\t\n -_.&!|<>", "\0", "\u201c", "ZONE ", "VARIABLES=", "\n\n", "[mm]", "**", "a" * 300]


class Hang(BaseException):
    """An input took too long. No reader catches this."""


def mutated(chance: random.Random, data: bytes, binary: bool) -> bytes:
    """`data` after a few random edits."""
    for _ in range(chance.choice([1, 1, 2, 4])):
        at, lines = chance.randrange(len(data) + 1), data.split(b"\n")
        kind, line = chance.randrange(8), chance.randrange(len(lines))
        if binary and kind > 1:
            at = chance.choice([at, chance.randrange(90)]) // 2 * 2
            word = chance.choice([bytes(4), b"\xff\xff\xff\x7f", b"\xff" * 4, b"\1\0", chance.randbytes(2)])
            data = data[:at] + word + data[at + len(word) :]
        elif kind == 0:
            data = data[:at]
        elif kind == 1:
            data = data[:at] + data[at + chance.randrange(1, 30) :]
        elif kind == 2:
            data = data[:at] + chance.choice(MARKS).encode() * chance.choice([1, 1, 1, 3000]) + data[at:]
        elif kind == 3:
            data = b"\n".join(lines[:line] + lines[line : line + 1] * chance.choice([0, 0, 2, 50]) + lines[line + 1 :])
        elif kind == 4:
            data = data[:at] + chance.randbytes(1) + data[at + 1 :]
        elif values := list(re.finditer(rb'-?[\d.]+(e-?\d+)?|"[^"\n]{0,40}"', data)):
            value = chance.choice(values)
            data = data[: value.start()] + chance.choice(NUMBERS).encode() + data[value.end() :]
    return data


def read_film(path: Path) -> None:
    with opened(path) as film:
        film.times()
        last = film.pages - 1
    read_image(path, last)


def read_names(path: Path) -> None:
    found = order(list({Path(name[:255]) for name in path.read_text("utf-8", "replace").split("\n")}))
    align([Series([(file, 0) for file in found.files], found.values or range(len(found.files)), found.parts)] * 2)


def read_foreign(path: Path) -> None:
    found = open_tracks(path)
    found.read(found.frames)


def track_samples(work: Path) -> list:
    """Files of tracks in each format that has a parser of ours."""
    from test_foreign_tracks import ROWS, dense, table, zone

    rows = ROWS[ROWS[:, 0] < 8]
    files = [
        table(work / "plain.csv", "track,frame,x,y,z,fz", "{0},{1},{2},{3},{4},{2}".format, rows),
        table(work / "timed.csv", "Run 1\nid;t [ms];x [m];y [m];z [m]", "T{};{};{};{};{}".format, rows),
        table(work / "trajectories", "", "{0}\t{2}\t{3}\t{4}\t1\t2\t0.1\t{1}".format, rows),
        work / "zones.dat",
        work / "dense.npz",
    ]
    zones = (zone(rows[rows[:, 1] == f], f'T="Snapshot {f}" SOLUTIONTIME={f / 8}', f == 2) for f in range(4))
    files[3].write_text('VARIABLES = "x[mm]" "y[mm]" "z[mm]" "I" "trackID"\n' + "".join(zones))
    np.savez(files[4], position=dense()[:, :4], dt=0.5)
    links = [
        table(work / f"res/ptv_is.{f}", "3", "{0} {0} {2} {3} {4}".format, rows[rows[:, 1] == f][:3]) for f in (2, 3)
    ]
    return [(path, read_foreign) for path in files] + [(path, lambda p: read_foreign(p.parent)) for path in links]


def parsers(work: Path) -> dict:
    """For each parser, its sample files in `work`, each with the function that reads it."""
    import test_davis_projects
    import test_films
    import test_init

    def put(name, text):
        test_init.write(work / name, text)
        return work / name

    def camera(path):
        read_camera(path, 0)(torch.ones(3))

    def project(name, *files):
        return [(work / name / f, lambda _: init_experiment(work / name, work / "init.toml", True)) for f in files]

    for source in (DATA / "format1/recording", DATA / "openptv", REAL / "cameras"):
        shutil.copytree(source, work / source.name, copy_function=shutil.copyfile)
    points = np.random.default_rng(0).normal(size=(12, 3)).round(3)
    rows = "".join(f"{x} {y} {z}\n" for x, y, z in points)
    marks = "".join(f"{x} {y} {z} {50 + 9 * x + z:.4f} {50 - 9 * y + z:.4f}\n" for x, y, z in [*points, *points**2])
    particles = [
        put(
            "named",
            "Run 1\nid;Position X;Position Y;Position Z\n;mm;mm;mm\n1;"
            + rows.replace(" ", ";").replace("\n", "\n1;")[:-2],
        ),
        put("bare", rows),
        put("rt_is", "12\n" + "".join(f"{k} {row} 1 2 3 4\n" for k, row in enumerate(rows.splitlines()))),
        put("point", f'VARIABLES = "x[m]" "y[m]" "z[m]"\nZONE T="a", I=12, F=POINT\n{rows}'),
        put("block", f"VARIABLES = x, y, z\nZONE I=4, J=3, DATAPACKING=BLOCK\n{rows}"),
    ]
    test_init.old_openlpt(work / "rig.txt")
    models = [*work.glob("cameras/openlpt/*.txt"), work / "cameras/myptv/cam0", work / "cameras/proptv/soloff_c0x.txt"]
    models += [work / "rig.txt", work / "recording/cam1.txt", put("tsai", (REAL / "myptv_recording/cam1").read_text())]
    models += [put(name, (DATA / "format1" / name).read_text()) for name in ("camera.json", "openptv_camera.json")]
    ori = work / "openptv/cal/cam1.tif.ori"
    for name in ("pyptv", "par", "lpt", "myptv"):
        test_init.film(work / name, lambda k, i: f"c{k}/{i}.tif")
        test_init.oris(work / name, lambda k: f"cal/c{k}.tif.ori") if "p" in name[0] else test_init.matrices(
            work / name, "c{}.txt".format
        )
    test_init.pyptv(work / "pyptv/parameters_A.yaml", [f"c{k}/%d.tif" for k in range(4)])
    test_init.ptv_par(work / "par", [f"cal/c{k}.tif" for k in range(4)])
    put("par/parameters/sequence.par", [*(f"c{k}/%d.tif" for k in range(4)), 0, 2])
    put("par/parameters/criteria.par", [-9, -5, 7, 8, -6, 4])
    lists = [put(f"lpt/list{k}.txt", [f"c{k}/{i}.tif" for i in range(3)]).name for k in range(4)]
    put("lpt/config.txt", ["0,2", 250, 0, 4, *(f"c{k}.txt,255" for k in range(4)), *lists, "-1,2,-3,4,-5,6"])
    put(
        "myptv/p.yml",
        "- matching:\n    camera_names: c0.txt, c1.txt\n    ROI: -1, 2, -3, 4, -5, 6\n"
        "- segmentation:\n    images_folder: c0.txt\n",
    )
    test_films.write_cine(work / "plain.cine", test_films.FILM[:2, :4])
    test_films.write_cine(work / "packed.cine", test_films.FILM[:2, :4], packed=True, mosaic=True)
    test_films.write_mraw(work / "film.mraw", test_films.FILM, 12)
    experiment = work / "recording/experiment.toml"
    keys = 'pages = "0:1"\ncrop = [0, 0, 20, 20]\nfirst = "0000.tif"\nstacked = false\nview = 1\nimages'
    experiment.write_text(experiment.read_text().replace("images", keys).replace("[timing]", "[timing]\nstride = 1"))
    schemes = "im_{0:04d}{1}.tif", "t-{0}.5_{2}.tif", "20240101_1259{0:02d}_{2}00.tif"
    names = [
        put(f"names{k}", [s.format(n, "ab"[h], h) for n in (1, 2, 4) for h in (0, 1)]) for k, s in enumerate(schemes)
    ]
    davis = test_davis_projects.calibration(work / "davis")
    return {
        "tracks": track_samples(work / "tracks"),
        "davis": [(path, camera) for path in davis] + [(path, lambda _: camera(davis[0])) for path in davis[1:]],
        "particles": [(path, read_particles) for path in particles],
        "targets": [(put("marks", "X Y Z x y\n" + marks), camera), (put("unnamed", marks), camera)],
        "cameras": [(path, camera) for path in models]
        + [
            (path, lambda _: camera(ori))
            for path in (ori, ori.with_suffix(".addpar"), work / "openptv/parameters/ptv.par")
        ],
        "experiment": [(experiment, lambda path: load_experiment(path).images(0))],
        "projects": project("pyptv", "parameters_A.yaml")
        + project("par", *(f"parameters/{name}.par" for name in ("ptv", "sequence", "criteria")))
        + project("lpt", "config.txt", "list1.txt")
        + project("myptv", "p.yml"),
        "films": [(work / name, read_film) for name in ("plain.cine", "packed.cine", "film.cih")],
        "names": [(path, read_names) for path in names],
        "summary": [(work / "recording/results/summary.json", lambda p: export(p.parent, overwrite=True))],
    }


def fuzz(name: str, samples: list, seconds: float, kept: Path) -> int:
    """Try inputs for so many `seconds`, and return the number of distinct failures."""
    chance, end, counts, seen = random.Random(name), time.monotonic() + seconds, [0, 0], set()
    for path, read in samples:
        read(path)
    while time.monotonic() < end:
        path, read = chance.choice(samples)
        sound = path.read_bytes()
        path.write_bytes(mutated(chance, sound, path.suffix in (".cine", ".npz")))
        signal.alarm(PATIENCE)
        try:
            read(path)
            counts[0] += 1
        except InputError as error:
            counts[1] += 1
            if isinstance(error.__cause__, MemoryError):
                seen.add("memory")
        except (Exception, Hang) as error:
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if "/torchpiv/" in frame.filename]
            if (place := f"{frames[-1].filename}:{frames[-1].lineno}") not in seen:
                seen.add(place)
                print(
                    f"  {place}: {error!r:.150} from {shutil.copyfile(path, kept / f'{name}{len(seen)}-{path.name}')}"
                )
        finally:
            signal.alarm(0)
            path.write_bytes(sound)
    print(f"{name}: {counts[0]} read, {counts[1]} refused, {len(seen)} failures", flush=True)
    return len(seen)


def hang(*_: object) -> None:
    raise Hang


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seconds", type=float, default=120, help="for each parser")
    args, kept = parser.parse_args(), Path(tempfile.mkdtemp(prefix="fuzz-"))
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, hang)
    with tempfile.TemporaryDirectory() as work:
        chosen = {name: own for name, own in parsers(Path(work)).items() if name in (args.names or [name])}
        import psutil

        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + CAP,) * 2)
        sys.exit(any([fuzz(name, samples, args.seconds, kept) for name, samples in chosen.items()]))  # noqa: C419


if __name__ == "__main__":
    main()
