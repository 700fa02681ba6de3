"""From arguments to a command, and from its errors to an exit status."""

import argparse
import gc
import sys
import warnings
from collections.abc import Sequence

from torchpiv.cli import assimilate, calibrate, demo, export, flow, init, reconstruct, run, track
from torchpiv.errors import InputError, QualityWarning
from torchpiv.version import __version__

# Each has its `HELP`, `add_arguments` and `execute`.
_COMMANDS = demo, run, track, assimilate, reconstruct, flow, init, calibrate, export


def make_parser() -> argparse.ArgumentParser:
    """For all commands."""
    parser = argparse.ArgumentParser(
        prog="torchpiv", description="Camera images to a dense, divergence-free 3D velocity field."
    )
    parser.add_argument("--version", action="version", version=f"torchpiv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for command in _COMMANDS:
        own = commands.add_parser(command.__name__.rpartition(".")[2], help=command.HELP, description=command.HELP)
        command.add_arguments(own)
        own.set_defaults(action=command.execute)
    return parser


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"\ntorchpiv: warning: {message}", file=sys.stderr)


def script() -> int:
    """`main` for a process of its own, which can afford to tune the garbage collector."""
    gc.set_threshold(30_000)  # torch's import otherwise spends a second in collections
    status = main()
    gc.freeze()  # and so does the exit
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return the exit status: 0, 2 for bad input, or 130 if interrupted."""
    args = make_parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("always", QualityWarning)
        warnings.showwarning = _show_warning
        try:
            args.action(args)
        except InputError as error:
            print(f"torchpiv: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("\ntorchpiv: interrupted; finished results are kept, and the same command resumes", file=sys.stderr)
            return 130
    return 0
