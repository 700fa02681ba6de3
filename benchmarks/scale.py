"""How time and memory grow with the volume and with the length of a sequence, and what workers gain."""

import argparse
import json
import time

import psutil
from common import WORK, make_case, require_shared, score, torchpiv

from torchpiv import load_experiment, run

OUT = WORK / "results" / "scale"


def volumes(seed: int) -> None:
    """A tenth of the PIV Challenge's volume, and all of it."""
    found = []
    for size in ("410 512 352", "4096 512 352"):
        case = make_case(f"--size {size}", seed)
        found.append(torchpiv("run", case, "--out", OUT, "--overwrite"))
        print(size, found[-1], json.loads((OUT / "summary.json").read_text())["seconds"], score(case, OUT), flush=True)
    print("growth", {key: round(found[1][key] / found[0][key], 1) for key in found[0]})


def frames(seed: int) -> None:
    """The resident memory after each pair of 100 frames."""
    case, samples = make_case("--size 256 256 352 --frames 100", seed), {}

    def watch(event) -> None:
        if event.stage == "sequence":
            samples[event.step] = round(psutil.Process().memory_info().rss / 1e9, 3)

    start = time.perf_counter()
    run(load_experiment(case), OUT, overwrite=True, callback=watch)
    print(
        f"{time.perf_counter() - start:.0f} s; GB after pair", {step: samples[step] for step in (5, 10, 25, 50, 75, 99)}
    )
    print("first pair", score(case, OUT), "last pair", score(case, OUT, 98))


def workers(seed: int) -> None:
    """A full-size sequence in process, and on two workers whose kernels are cached."""
    case = make_case("--frames 9", seed)
    torchpiv("run", make_case("--size 128 128 128 --frames 9", seed), "--out", OUT, "--overwrite", "--workers", 2)
    for options in (["--frames", ":2"], [], ["--workers", 2]):
        figures = torchpiv("run", case, "--out", OUT, "--overwrite", *options)
        summary = json.loads((OUT / "summary.json").read_text())
        rounds = [frame["rounds"] for frame in summary["frames"].values()]
        print(options, figures["seconds"], summary["seconds"], rounds, score(case, OUT, len(rounds) - 2), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (volumes, frames, workers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--seed", type=int, default=41)
    args = parser.parse_args()
    require_shared()
    for name in args.parts:
        parts[name](args.seed)
