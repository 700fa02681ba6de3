"""From arguments to a command, and from its errors to an exit status."""

import argparse
import gc
import sys
import warnings
from collections.abc import Callable, Sequence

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
    """`main` for a process of its own, which can afford to tune how memory is managed."""
    args = make_parser().parse_args()
    gc.disable()  # torch's import otherwise spends a second in collections
    status = _perform(args, _tune)
    gc.freeze()  # and so does the exit
    return status


def _tune() -> None:
    from torchpiv.pipeline.campaign.heap import keep_freed_memory

    keep_freed_memory()
    gc.freeze()
    gc.set_threshold(30_000)
    gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return the exit status: 0, 2 for bad input, or 130 if interrupted."""
    return _perform(make_parser().parse_args(argv), lambda: None)


def _perform(args: argparse.Namespace, prepare: Callable[[], None]) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("always", QualityWarning)
        warnings.showwarning = _show_warning
        try:
            prepare()
            args.action(args)
        except InputError as error:
            print(f"torchpiv: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("\ntorchpiv: interrupted; finished results are kept, and the same command resumes", file=sys.stderr)
            return 130
    return 0
