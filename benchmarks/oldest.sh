#!/usr/bin/env bash
# Runs the tests on the oldest declared version of every dependency, in a fresh environment of Python 3.11.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
python3 - > "$work/oldest.txt" <<'PYTHON'
import re
import tomllib

project = tomllib.load(open("pyproject.toml", "rb"))["project"]
for line in [*project["dependencies"], *sum(project["optional-dependencies"].values(), [])]:
    if floor := re.match(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", line):
        print(f"{floor[1]}=={floor[2]}")
PYTHON
python3 -m venv "$work/venv"
. "$work/venv/bin/activate"
pip install --quiet --constraint "$work/oldest.txt" -e ".[dev]"
OMP_NUM_THREADS=1 pytest -n 2 --dist loadgroup
