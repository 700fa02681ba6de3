"""`torchpiv flow`."""

import argparse
from pathlib import Path

from torchpiv.cli.messages import tell, watching
from torchpiv.cli.options import add_method, add_results, chosen_settings
from torchpiv.cli.walls import add_wall_arguments, walls_from

HELP = "particles to velocity"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument("first", type=Path, help="a table with the columns x, y, z, or an .npy intensity volume")
    parser.add_argument("second", type=Path, help="the same, one time step later")
    parser.add_argument("--dt", type=float, required=True, help="seconds between the two")
    parser.add_argument("--unit", default="", help="of the results; tables that state another are converted")
    add_results(parser)
    add_method(parser)
    add_wall_arguments(parser)


def execute(args: argparse.Namespace) -> None:
    """Run the command."""
    from torchpiv.pipeline import run_flow

    settings = chosen_settings(args).with_walls(walls_from(args))
    options = {"unit": args.unit, "device": args.device, "overwrite": args.overwrite}
    with watching(args, settings) as callback:
        tell(
            run_flow(args.first, args.second, args.dt, args.out, settings, callback=callback, **options),
            args.out,
        )
