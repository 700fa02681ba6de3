"""How time and memory grow with the volume. `tracks.py` has long films and workers."""

import argparse
import json

from common import WORK, make_case, require_shared, score, torchpiv

OUT = WORK / "results" / "scale"


def volumes(seed: int) -> None:
    """A tenth of the PIV Challenge's volume, and all of it."""
    found = []
    for size in ("410 512 352", "4096 512 352"):
        case = make_case(f"--size {size}", seed)
        found.append(torchpiv("run", case, "--out", OUT, "--overwrite"))
        print(size, found[-1], json.loads((OUT / "summary.json").read_text())["seconds"], score(case, OUT), flush=True)
    print("growth", {key: round(found[1][key] / found[0][key], 1) for key in found[0]})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=41)
    require_shared()
    volumes(parser.parse_args().seed)
