"""The options that several commands share."""

import argparse
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchpiv.errors import InputError

if TYPE_CHECKING:
    from torchpiv.pipeline import Settings


def _assignment(text: str) -> tuple[str, str, object]:
    name, equals, value = text.partition("=")
    table, dot, key = name.strip().partition(".")
    if not (equals and dot):
        raise argparse.ArgumentTypeError(f"{text!r} is not GROUP.KEY=VALUE, such as flow.compressibility=1")
    try:
        return table, key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return table, key, value.strip()


def _frames(text: str) -> slice:
    from torchpiv.io.images.sources import parse_slice

    try:
        return parse_slice(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def add_sequence(parser: argparse.ArgumentParser) -> None:
    """Which frames are taken, and who shares the work."""
    parser.add_argument(
        "--frames", type=_frames, default=slice(None), metavar="A:B", help="a Python slice of the sequence"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="share the frames among N local Dask workers")
    where.add_argument("--scheduler", metavar="ADDRESS", help="or among the workers of this Dask scheduler")


def add_results(parser: argparse.ArgumentParser, default: str = "") -> None:
    """Where results go, and on what they are computed. With a `default`, in words, `--out` may be left out."""
    folder = "; ".join(filter(None, ("the folder for the results", default)))
    parser.add_argument("--out", type=Path, required=not default, metavar="DIR", help=folder)
    parser.add_argument("--overwrite", action="store_true", help="start afresh, instead of resuming or refusing")
    parser.add_argument("--device", default="cpu", metavar="D", help="cpu (the default), cuda, cuda:1, ...")


def add_method(parser: argparse.ArgumentParser) -> None:
    """What `chosen_settings` and `watching` read."""
    methods = "default, paper (as published), descriptor, dense, mart or mart-dense"
    parser.add_argument("--method", default="default", metavar="NAME", help=methods)
    add_watching(parser)


def add_watching(parser: argparse.ArgumentParser) -> None:
    """Changes to single settings, and what `watching` reads."""
    parser.add_argument(
        "--set", type=_assignment, action="append", default=[], metavar="GROUP.KEY=VALUE", help="change a setting"
    )
    parser.add_argument("--tensorboard", type=Path, metavar="DIR", help="log the run for TensorBoard")
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    """For a command that cannot resume."""
    parser.add_argument("--overwrite", action="store_true", help="replace files that are already there")


def chosen_settings(args: argparse.Namespace, overrides: Mapping[str, Mapping[str, Any]] | None = None) -> "Settings":
    """The method's settings, with the experiment's `overrides` and then those of `--set`."""
    from torchpiv.pipeline import Settings

    settings = Settings.of(args.method)
    try:
        settings = settings.updated(overrides or {})
    except InputError as error:
        raise InputError(f"{args.experiment}: {error}") from error
    given: dict[str, dict[str, object]] = {}
    for table, key, value in args.set:
        given.setdefault(table, {})[key] = value
    return settings.updated(given)
