"""The command line: arguments and messages. Heavy imports wait until a command runs."""

import argparse
import gc
import sys
import tomllib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchpiv.errors import InputError, QualityWarning
from torchpiv.version import __version__

if TYPE_CHECKING:
    from torchpiv.core import Callback
    from torchpiv.pipeline import Settings


def _frames(text: str) -> slice:
    from torchpiv.io.images.sources import parse_slice

    try:
        return parse_slice(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def _assignment(text: str) -> tuple[str, str, object]:
    name, equals, value = text.partition("=")
    table, dot, key = name.strip().partition(".")
    if not (equals and dot):
        raise argparse.ArgumentTypeError(f"{text!r} is not GROUP.KEY=VALUE, such as flow.compressibility=1")
    try:
        return table, key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return table, key, value.strip()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchpiv", description="Camera images to a dense, divergence-free 3D velocity field."
    )
    parser.add_argument("--version", action="version", version=f"torchpiv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, action: Any, text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text)
        sub.set_defaults(action=action)
        return sub

    demo = command("demo", _demo, "run on a synthetic scene and compare with its truth")
    demo.add_argument("--out", type=Path, default=Path("torchpiv-demo"), metavar="DIR", help="default: %(default)s")
    run = command("run", _run, "images to velocity")
    reconstruct = command("reconstruct", _run, "images to particles")
    for sub in (run, reconstruct):
        sub.add_argument("experiment", type=Path, help="an experiment.toml, or the folder that holds one")
        sub.add_argument(
            "--frames",
            type=_frames,
            default=slice(None),
            metavar="A:B",
            help="a Python slice of the sequence",
        )
        where = sub.add_mutually_exclusive_group()
        where.add_argument("--workers", type=int, metavar="N", help="share the frames among N local Dask workers")
        where.add_argument("--scheduler", metavar="ADDRESS", help="or among the workers of this Dask scheduler")
    flow = command("flow", _flow, "particles to velocity")
    flow.add_argument("first", type=Path, help="a table with the columns x, y, z, or an .npy intensity volume")
    flow.add_argument("second", type=Path, help="the same, one time step later")
    flow.add_argument("--dt", type=float, required=True, help="seconds between the two")
    flow.add_argument("--unit", default="", help="the tables' unit of length, to label the results")
    for sub in (run, reconstruct, flow):
        sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
        sub.add_argument("--overwrite", action="store_true", help="start afresh, instead of resuming or refusing")
        sub.add_argument("--device", default="cpu", metavar="D", help="cpu (the default), cuda, cuda:1, ...")
    for sub in (demo, run, reconstruct, flow):
        sub.add_argument(
            "--method",
            default="default",
            metavar="NAME",
            help="default, paper (as published), descriptor, dense, mart or mart-dense",
        )
        sub.add_argument(
            "--set",
            type=_assignment,
            action="append",
            default=[],
            metavar="GROUP.KEY=VALUE",
            help="change a setting",
        )
        sub.add_argument("--tensorboard", type=Path, metavar="DIR", help="log the run for TensorBoard")
        sub.add_argument("--quiet", action="store_true", help="show no progress")
    init = command("init", _init, "write an experiment.toml for a folder of images and calibrations")
    init.add_argument("folder", type=Path, help="also an OpenPTV, pyPTV, OpenLPT or MyPTV project")
    init.add_argument("--out", type=Path, metavar="FILE", help="default: FOLDER/experiment.toml")
    calibrate = command(
        "calibrate", _calibrate, "fit cameras to target points, or correct an experiment's from its images"
    )
    calibrate.add_argument(
        "files", type=Path, nargs="+", metavar="FILE", help="tables of target points, or one experiment.toml"
    )
    calibrate.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the cameras")
    calibrate.add_argument(
        "--model",
        metavar="NAME",
        help="pinhole, pinhole+2, pinhole+3, pinhole+5, soloff-2 or soloff-3; default: the best",
    )
    export = command("export", _export, "convert results for other programs, with vorticity and statistics")
    export.add_argument("results", type=Path, help="the folder that run or flow wrote")
    export.add_argument(
        "--format",
        default="paraview",
        metavar="NAME",
        help="paraview (the default), tecplot, matlab or flowtracks",
    )
    export.add_argument("--out", type=Path, metavar="DIR", help="default: RESULTS/FORMAT")
    for sub in (init, calibrate, export):
        sub.add_argument("--overwrite", action="store_true", help="replace files that are already there")
    return parser


def _settings(args: argparse.Namespace, overrides: Mapping[str, Mapping[str, Any]] | None = None) -> "Settings":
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


@contextmanager
def _watching(args: argparse.Namespace, settings: "Settings", score: Any = None) -> Iterator["Callback"]:
    from torchpiv.report import ProgressBars, TensorBoard

    with ExitStack() as stack:
        watchers: list[Callback] = [] if args.quiet else [stack.enter_context(ProgressBars())]
        if args.tensorboard:
            watchers.append(stack.enter_context(TensorBoard(args.tensorboard, settings.describe(), score)))

        def tell_all(event: Any) -> None:
            for watcher in watchers:
                watcher(event)

        yield tell_all


def _demo(args: argparse.Namespace) -> None:
    from torchpiv.pipeline.demo import demo, demo_scene
    from torchpiv.synthetic import errors_against

    if not args.quiet:
        print("The first run compiles the CPU kernels, which takes about half a minute.", file=sys.stderr)
    scene, settings = demo_scene(), _settings(args)
    with _watching(args, settings, errors_against(scene)) as callback:
        found = demo(scene, args.out, settings, callback)
    undetected, ghosts, error = found.particles
    print(f"Particles: {found.seeded}; {undetected:.2%} undetected, {ghosts:.2%} ghosts, off by {error:.4f} voxels")
    print(f"Velocity: average endpoint error {found.error:.3f} voxels, at a mean displacement of {found.speed:.2f}")
    print(f"Estimate beside truth: {found.picture}")


def _run(args: argparse.Namespace) -> None:
    from torchpiv.io import load_experiment
    from torchpiv.pipeline import run

    experiment = load_experiment(args.experiment)
    settings = _settings(args, experiment.overrides)
    options = {
        "frames": args.frames,
        "flow": args.command == "run",
        "device": args.device,
        "overwrite": args.overwrite,
        "workers": args.workers,
        "scheduler": args.scheduler,
    }
    with _watching(args, settings) as callback:
        _tell(run(experiment, args.out, settings, callback=callback, **options), args.out)


def _flow(args: argparse.Namespace) -> None:
    from torchpiv.pipeline import run_flow

    settings = _settings(args)
    options = {"unit": args.unit, "device": args.device, "overwrite": args.overwrite}
    with _watching(args, settings) as callback:
        _tell(
            run_flow(args.first, args.second, args.dt, args.out, settings, callback=callback, **options),
            args.out,
        )


def _init(args: argparse.Namespace) -> None:
    from torchpiv.io import init_experiment

    print(f"Wrote {init_experiment(args.folder, args.out, args.overwrite)}")


def _calibrate(args: argparse.Namespace) -> None:
    from torchpiv.pipeline import calibrate

    for name, entry in calibrate(args.files, args.out, args.model, args.overwrite).items():
        print(
            f"{args.out / name}.json: {entry['model']}, {entry['points']} points, RMS error {entry['error']:.3f} pixels"
        )


def _export(args: argparse.Namespace) -> None:
    from torchpiv.io import export

    files = export(args.results, args.format, args.out, args.overwrite)
    print(f"Wrote {len(files)} files to {files[0].parent}")


def _tell(summary: Mapping[str, Any], out: Path) -> None:
    from tqdm import tqdm

    def mean(group: str, key: str) -> float | None:
        values = [entry[key] for entry in summary[group].values() if entry.get(key) is not None]
        return sum(values) / len(values) if values else None

    speed = f"{summary['unit'] or 'units'}/s"
    for group, key, text in (
        ("frames", "particles", "Particles a frame: {:.0f}"),
        ("frames", "chance", "Chance matches among them: {:.1%}"),
        ("pairs", "pairs", "Pairs a field: {:.0f}"),
        ("pairs", "mean_speed", "Mean speed: {:.4g} {}"),
        ("pairs", "held_out_error", "Held-out error: {:.2g} {}"),
    ):
        if (value := mean(group, key)) is not None:
            tqdm.write(text.format(value, speed))
    if box := summary.get("lit_region"):
        spans = (f"{axis} {low:.4g} to {high:.4g}" for axis, low, high in zip("xyz", *box, strict=True))
        tqdm.write(f"Lit region: {', '.join(spans)} {summary['unit']}".rstrip())
    tqdm.write(f"Report: {out / 'report.html'}")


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
    args = _parser().parse_args(argv)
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
