"""`torchpiv reconstruct`."""

import argparse

from torchpiv.cli import run

HELP = "images to particles"
add_arguments = run.add_arguments


def execute(args: argparse.Namespace) -> None:
    """Run the command."""
    run.execute(args, flow=False)
