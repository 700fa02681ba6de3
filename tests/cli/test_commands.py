import shutil
import subprocess
import sys

import numpy as np
import pytest
import tifffile
import xarray
from helpers import replace_in

import torchpiv
from torchpiv import read_flow, write_particles
from torchpiv.synthetic import endpoint_error, make_scene


@pytest.fixture(scope="module")
def small():
    return make_scene((64, 64, 48), 0.025, seed=8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mart", "mart-dense"])
def test_tomographic_methods_from_the_command_line(cli, scene, recording, tmp_path, method):
    assert cli("run", recording, "--out", tmp_path / "out", "--method", method)[0] == 0
    speed = float(scene.displacement(scene.particles[0].positions).norm(dim=1).mean())
    assert endpoint_error(read_flow(tmp_path / "out/flow_0000.nc"), scene) < 0.25 * speed
    with xarray.open_dataset(tmp_path / "out/flow_0000.nc") as data:
        assert data.multiplier.std() > 0


@pytest.mark.slow
def test_flow_from_true_particles_with_a_soft_constraint(cli, small, tmp_path):
    for name, frame in zip("ab", small.particles, strict=True):
        write_particles(tmp_path / f"{name}.csv", frame)
    options = [word for value in ("solver=fista", "alpha=2", "voxel=1") for word in ("--set", f"flow.{value}")]
    assert (
        cli(
            "flow",
            tmp_path / "a.csv",
            tmp_path / "b.csv",
            "--dt",
            1,
            "--out",
            tmp_path / "o",
            "--method",
            "paper",
            *options,
        )[0]
        == 0
    )
    assert endpoint_error(read_flow(tmp_path / "o/flow_0000.nc"), small) < 0.2


@pytest.mark.slow
def test_the_demo(cli, tmp_path, capsys):
    assert torchpiv.cli.main(["demo", "--out", str(tmp_path), "--quiet"]) == 0
    assert float(capsys.readouterr().out.split("endpoint error ")[1].split()[0]) < 0.08
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / ".torchpiv-demo").unlink()
    assert cli("demo", "--out", tmp_path)[0] == 2


def blacken(*names):
    def damage(folder):
        for name in names:
            for path in folder.glob(name):
                tifffile.imwrite(path, 0 * tifffile.imread(path))

    return damage


def edit(old, new):
    return lambda folder: replace_in(folder / "experiment.toml", old, new)


def truncate(folder):
    path = folder / "cam3" / "0001.tif"
    path.write_bytes(path.read_bytes()[:2000])


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (blacken("cam*/0001.tif"), ["0001.tif", "no particles"]),
        (blacken("cam2/*.tif"), ["cam2", "no particles"]),
        (truncate, ["cam3", "0001.tif", "cut short"]),
        (lambda folder: (folder / "cam2" / "0001.tif").unlink(), ["unequal", "camera 2 has 1"]),
        (
            lambda folder: tifffile.imwrite(folder / "cam1" / "0001.tif", np.ones((50, 60), "u2")),
            ["0001.tif", "(50, 60)"],
        ),
        (lambda folder: (folder / "cam4.txt").write_text("1 2 3\n"), ["cam4.txt", "not recognised"]),
        (
            lambda folder: [shutil.copy(folder / "cam1.txt", folder / f"cam{k}.txt") for k in (2, 3, 4)],
            ["one line"],
        ),
        (
            edit(
                "[-64.0, -48.0, -40.0]\nmax = [64.0, 48.0, 40.0]",
                "[-0.064, -0.048, -0.04]\nmax = [0.064, 0.048, 0.04]",
            ),
            ["unit"],
        ),
        (
            edit(
                "[-64.0, -48.0, -40.0]\nmax = [64.0, 48.0, 40.0]",
                "[-64e3, -48e3, -4e4]\nmax = [64e3, 48e3, 4e4]",
            ),
            ["unit"],
        ),
        (
            edit("[-64.0, -48.0, -40.0]\nmax = [64.0,", "[900, -48.0, -40.0]\nmax = [990,"),
            ["sees almost none"],
        ),
        (edit("dt = 1.0", "dt = -1"), ["experiment.toml", "dt"]),
        (edit("dt = 1.0", "dt = 0,001"), ["decimal point"]),
        (edit("calibration", "calibraton"), ["did you mean 'calibration'"]),
        (edit("cam1/*", "nowhere/*"), ["no file matches"]),
        (edit("[timing]", "[flow]\ngrid_spacing = 0.001\n[timing]"), ["over the limit"]),
        (edit("[timing]", "[flow]\ncompressibility = 7\n[timing]"), ["experiment.toml", "from 0 to 1"]),
    ],
)
def test_bad_input_ends_in_a_message_that_names_the_cause(cli, recording, tmp_path, damage, words):
    damage(recording.parent)
    status, log = cli("run", recording, "--out", tmp_path / "out", "--quiet")
    assert status == 2 and all(word in log for word in words) and "Traceback" not in log, log


@pytest.mark.parametrize(
    ("options", "word"),
    [
        (["--method", "papr"], "'paper'"),
        (["--device", "abacus"], "abacus"),
        (["--frames", "1:2"], "no pair"),
        (["--set", "flow.alfa=1"], "'alpha'"),
    ],
)
def test_bad_options_are_named(cli, recording, tmp_path, options, word):
    status, log = cli("run", recording, "--out", tmp_path / "out", *options)
    assert status == 2 and word in log


def test_help_does_not_load_torch():
    code = "import sys, torchpiv.cli.entry as c; c.make_parser().format_help(); sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
