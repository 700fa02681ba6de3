"""`torchpiv calibrate`."""

import argparse
from pathlib import Path

from torchpiv.cli.options import add_overwrite

HELP = "fit cameras to pictures of a plate or to target points, or correct an experiment's from its images"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument(
        "files", type=Path, nargs="+", metavar="FILE", help="a plate.toml, an experiment.toml, or target points"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the cameras")
    models = "pinhole, pinhole+2, pinhole+3, pinhole+5, soloff-2 or soloff-3; default: the best"
    parser.add_argument("--model", metavar="NAME", help=models)
    add_overwrite(parser)


def execute(args: argparse.Namespace) -> None:
    """Run the command."""
    from torchpiv.pipeline import calibrate

    summary = calibrate(args.files, args.out, args.model, args.overwrite)
    for name, entry in summary.items():
        points = f"{entry['points']} points" + (f" in {entry['unit']}" if entry.get("unit") else "")
        print(f"{args.out / name}.json: {entry['model']}, {points}, RMS error {entry['error']:.3f} pixels")
    if page := summary["cam1"].get("page"):
        print(f"Marks and residuals: {args.out / page}")
