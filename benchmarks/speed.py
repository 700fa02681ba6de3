"""Time and memory beside OpenLPT on the full-size 0.1 ppp case, and the demo's first run."""

import argparse
import json
import os
import tempfile

from common import WORK, make_case, require_shared, torchpiv, yardstick

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("peer", help="the Python of an environment with openlpt==2.2.4 and opencv-python-headless")
parser.add_argument("--seed", type=int, default=41)
args = parser.parse_args()
require_shared()
case, out = make_case("--ppp 0.1", args.seed), WORK / "results" / "speed"

with tempfile.TemporaryDirectory() as cache:
    os.environ["NUMBA_CACHE_DIR"] = cache
    print("demo, compiling", torchpiv("demo", "--out", out / "demo"))
    for name, command in (("one frame", ["reconstruct", "--frames", "0:1"]), ("whole run", ["run"])):
        figures = torchpiv(*command, case, "--out", out / name, "--overwrite")
        stages = json.loads((out / name / "summary.json").read_text())["seconds"]
        print(name, figures, stages, yardstick("score.py", case, out / name), end="")
printed = yardstick("openlpt_peer.py", case, out / "peer", python=args.peer)
print("OpenLPT's IPR call,", printed.splitlines()[-1], yardstick("score.py", case, out / "peer"))
