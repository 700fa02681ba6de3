"""`torchpiv init`."""

import argparse
from pathlib import Path

from torchpiv.cli.options import add_overwrite

HELP = "write an experiment.toml for a folder of images and calibrations, and a plate.toml for pictures of a plate"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument("folder", type=Path, help="also a DaVis, OpenPTV, pyPTV, OpenLPT or MyPTV project")
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: FOLDER/experiment.toml")
    add_overwrite(parser)


def execute(args: argparse.Namespace) -> None:
    """Run the command."""
    from torchpiv.io import init_experiment

    print(f"Wrote {init_experiment(args.folder, args.out, args.overwrite)}")
