"""`torchpiv assimilate`."""

import argparse
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

from torchpiv.cli.messages import tell_fluid, watching
from torchpiv.cli.options import add_results, add_sequence, add_watching
from torchpiv.cli.walls import add_wall_arguments, walls_from
from torchpiv.errors import InputError, require_choice

if TYPE_CHECKING:
    from torchpiv.fluid import FluidSettings

HELP = "tracks to velocity, acceleration, pressure and loads"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument("source", type=Path, help="the folder that track or run wrote, or another program's tracks")
    parser.add_argument(
        "--viscosity", type=float, required=True, metavar="NU", help="kinematic, in the tracks' unit squared a second"
    )
    parser.add_argument("--density", type=float, metavar="RHO", help="in kg/m^3, for pascals and newtons")
    parser.add_argument("--dt", type=float, help="seconds between two frames of another program's tracks")
    parser.add_argument("--unit", default="", help="of length in another program's tracks; a stated one is converted")
    add_sequence(parser)
    add_results(parser, "by default SOURCE, if that is one")
    add_watching(parser)
    add_wall_arguments(parser)


def _settings(args: argparse.Namespace) -> "FluidSettings":
    from torchpiv.fluid import FluidSettings

    settings = FluidSettings()
    for table, key, _ in args.set:
        require_choice("group of settings", table, ["fluid"])
        require_choice("key in [fluid]:", key, asdict(settings))
    try:
        return replace(settings, **{key: value for _, key, value in args.set})
    except InputError as error:
        raise InputError(f"[fluid] {error}") from error


def execute(args: argparse.Namespace) -> None:
    """Run the command."""
    from torchpiv.pipeline import assimilate

    settings, walls = _settings(args), walls_from(args)
    names = "density", "dt", "unit", "frames", "device", "overwrite", "workers", "scheduler"
    given = {name: getattr(args, name) for name in names}
    with watching(args, {"viscosity": args.viscosity, "fluid": asdict(settings)}) as callback:
        summary = assimilate(args.source, args.viscosity, args.out, settings, walls=walls, callback=callback, **given)
        tell_fluid(summary, args.out or args.source)
