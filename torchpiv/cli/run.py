"""`torchpiv run`."""

import argparse
from pathlib import Path

from torchpiv.cli.messages import tell, watching
from torchpiv.cli.options import add_method, add_results, chosen_settings
from torchpiv.errors import InputError

HELP = "images to velocity"


def _frames(text: str) -> slice:
    from torchpiv.io.images.sources import parse_slice

    try:
        return parse_slice(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument("experiment", type=Path, help="an experiment.toml, or the folder that holds one")
    parser.add_argument(
        "--frames", type=_frames, default=slice(None), metavar="A:B", help="a Python slice of the sequence"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="share the frames among N local Dask workers")
    where.add_argument("--scheduler", metavar="ADDRESS", help="or among the workers of this Dask scheduler")
    add_results(parser)
    add_method(parser)


def execute(args: argparse.Namespace, job: str = "run", **options: bool) -> None:
    """Run the command; or another `job` of the pipeline that takes the same arguments, and these `options`."""
    from torchpiv import pipeline
    from torchpiv.io import load_experiment

    experiment = load_experiment(args.experiment)
    settings = chosen_settings(args, experiment.overrides)
    given = {name: getattr(args, name) for name in ("frames", "device", "overwrite", "workers", "scheduler")}
    with watching(args, settings) as callback:
        tell(getattr(pipeline, job)(experiment, args.out, settings, callback=callback, **given, **options), args.out)
