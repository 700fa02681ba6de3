"""`torchpiv track`."""

import argparse

from torchpiv.cli import run

HELP = "a film to particles and their tracks"
add_arguments = run.add_arguments


def execute(args: argparse.Namespace) -> None:
    """Run the command."""
    run.execute(args, "track")
