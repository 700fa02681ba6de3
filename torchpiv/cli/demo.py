"""`torchpiv demo`."""

import argparse
import sys
from pathlib import Path

from torchpiv.cli.messages import watching
from torchpiv.cli.options import add_method, chosen_settings

HELP = "run on a synthetic scene and compare with its truth"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument("--out", type=Path, default=Path("torchpiv-demo"), metavar="DIR", help="default: %(default)s")
    add_method(parser)


def execute(args: argparse.Namespace) -> None:
    """Run the command."""
    from torchpiv.pipeline.demo import demo, demo_scene
    from torchpiv.synthetic import errors_against

    if not args.quiet:
        print("The first run compiles the CPU kernels, which takes about half a minute.", file=sys.stderr)
    scene, settings = demo_scene(), chosen_settings(args)
    with watching(args, settings, errors_against(scene)) as callback:
        found = demo(scene, args.out, settings, callback)
    undetected, ghosts, error = found.particles
    print(f"Particles: {found.seeded}; {undetected:.2%} undetected, {ghosts:.2%} ghosts, off by {error:.4f} voxels")
    print(f"Velocity: average endpoint error {found.error:.3f} voxels, at a mean displacement of {found.speed:.2f}")
    print(f"Estimate beside truth: {found.picture}")
