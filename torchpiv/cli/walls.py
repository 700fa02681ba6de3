"""The options that give walls and bodies."""

import argparse
import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchpiv.walls import Walls


def _offset(text: str) -> tuple[float, float, float]:
    try:
        x, y, z = map(float, text.split(","))
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{text!r} is not three numbers, such as 0,-1.5,2") from error
    return x, y, z


def add_wall_arguments(parser: argparse.ArgumentParser) -> None:
    """What `walls_from` reads."""
    # Before Python 3.14, argparse takes -1,0,0 for an option, and has no public way to say otherwise.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    group = parser.add_argument_group("walls", "static and no-slip; the fluid is on the side of the particles")
    group.add_argument(
        "--wall", action="append", default=[], metavar="PLANE", help="such as z=0, or X,Y,Z:NX,NY,NZ; repeatable"
    )
    group.add_argument("--stl", action="append", default=[], metavar="FILE", help="a surface; repeatable")
    group.add_argument("--stl-scale", type=float, default=1.0, metavar="S", help="world units for one of those files'")
    group.add_argument("--stl-offset", type=_offset, default=(0, 0, 0), metavar="X,Y,Z", help="added after scaling")


def walls_from(args: argparse.Namespace) -> "Walls | None":
    """The walls on the command line, if there are any. Which side is fluid is left to `Walls.facing`."""
    from torchpiv.io.walls import WallSettings

    return WallSettings(args.wall, args.stl, args.stl_scale, args.stl_offset).load()
