"""`torchpiv export`."""

import argparse
from pathlib import Path

from torchpiv.cli.options import add_overwrite

HELP = "convert results for other programs, with vorticity and statistics"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument("results", type=Path, help="the folder that run, track, flow or assimilate wrote")
    formats = "paraview (the default), tecplot, matlab, flowtracks or davis"
    parser.add_argument("--format", default="paraview", metavar="NAME", help=formats)
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: RESULTS/FORMAT")
    add_overwrite(parser)


def execute(args: argparse.Namespace) -> None:
    """Run the command."""
    from torchpiv.io import export

    files = export(args.results, args.format, args.out, args.overwrite)
    print(f"Wrote {len(files)} files to {files[0].parent}")
