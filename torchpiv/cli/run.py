"""`torchpiv run`."""

import argparse
from pathlib import Path

from torchpiv.cli.messages import tell, watching
from torchpiv.cli.options import add_method, add_results, add_sequence, chosen_settings
from torchpiv.cli.walls import add_wall_arguments, walls_from

HELP = "images to velocity"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument("experiment", type=Path, help="an experiment.toml, or the folder that holds one")
    add_sequence(parser)
    add_results(parser)
    add_method(parser)
    add_wall_arguments(parser)


def execute(args: argparse.Namespace, job: str = "run", **options: bool) -> None:
    """Run the command; or another `job` of the pipeline that takes the same arguments, and these `options`."""
    from torchpiv import pipeline
    from torchpiv.io import load_experiment

    experiment = load_experiment(args.experiment)
    settings = chosen_settings(args, experiment.overrides).with_walls(walls_from(args))
    given = {name: getattr(args, name) for name in ("frames", "device", "overwrite", "workers", "scheduler")}
    with watching(args, settings) as callback:
        tell(getattr(pipeline, job)(experiment, args.out, settings, callback=callback, **given, **options), args.out)
