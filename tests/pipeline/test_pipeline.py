import json
import shutil

import numpy as np
import pytest
import tifffile
import torch
import xarray
from helpers import assert_found, replace_in, tensor

import torchpiv
from torchpiv import Settings, measure, read_flow, read_particles, use_backend
from torchpiv.synthetic import endpoint_error, make_scene


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def uniform(points):
    return 0 * points + tensor([0.5, 1.0, 1.5])


@pytest.mark.parametrize(
    ("method", "anchor", "error"), [("default", 0.5, 0.07), ("paper", 0, 0.14), ("descriptor", 0, 0.14)]
)
def test_run_writes_the_promised_files(cli, scene, recording, tmp_path, method, anchor, error):
    out = tmp_path / "out"
    status, log = cli("run", recording, "--out", out, "--method", method, "--set", "particles.rounds=8")
    assert status == 0 and "particles" in log and "warning" not in log
    header = "x,y,z,intensity\n" if method == "paper" else "x,y,z,intensity,size\n"
    for frame in (0, 1):
        assert (out / f"particles_000{frame}.csv").read_text().startswith(header)
        assert_found(read_particles(out / f"particles_000{frame}.csv"), scene.particles[frame])
    with xarray.open_dataset(out / "flow_0000.nc") as data:
        assert data.attrs["anchor"] == anchor and data.attrs["torchpiv_version"] == torchpiv.__version__
        assert json.loads(data.attrs["settings"])["particles"]["rounds"] == 8
        assert data.u.attrs["units"] == "voxel/s" and data.w.dims == ("x", "y", "z")
        assert data.x.values[[0, -1]].tolist() == [-64, 64] and data.support.mean() > 0.5
        assert ("u_std" in data) == (out / "pairs_0000.csv").exists() == (method == "default")
    assert endpoint_error(read_flow(out / "flow_0000.nc"), scene) < error
    summary = summary_of(out)
    assert summary["warnings"] == [] and summary["seconds"]["particles"] > 0
    assert summary["frames"]["0000"]["blob_width"][0] == pytest.approx([0.707] * 2, abs=0.03)


def test_the_torch_path_makes_every_tensor_on_its_inputs_device():
    scene = make_scene((64, 64, 48), 0.03, seed=6)
    few = {"particles": {"rounds": 4}}
    for settings in (
        Settings().updated(few),
        Settings.of("paper").updated({"particles": {"rounds": 2, "steps": 15}, "flow": {"levels": 3, "warps": 6}}),
    ):
        expected = measure(*scene.images, scene.cameras, scene.volume, 1, settings)
        with torch.device("meta"), use_backend("torch"):
            found = measure(*scene.images, scene.cameras, scene.volume, 1, settings)
        assert_found(found.first.particles, expected.first.particles, 0.02)
        points = scene.particles[0].positions
        assert (found.field.at(points) - expected.field.at(points)).norm(dim=1).mean() < 0.05


def test_a_second_frame_rescues_one_that_is_too_dense_alone():
    scene = make_scene((128, 128, 256), 0.17, cameras=3, seed=7)
    stages = []
    dimmer = [0.5 * image for image in scene.images[1]]
    found = measure(
        scene.images[0],
        dimmer,
        scene.cameras,
        scene.volume,
        callback=lambda event: stages.append(event.stage),
    )
    assert "joint" in stages
    assert_found(found.first.particles, scene.particles[0], 0.02)
    pairs = found.flow.pairs
    moved = found.second.particles.positions[pairs.second] - found.first.particles.positions[pairs.first]
    torch.testing.assert_close(moved, pairs.displacements)


@pytest.fixture(scope="module")
def sequence():
    return make_scene((96, 80, 48), 0.02, frames=4, velocity=uniform, noise=0.003)


@pytest.mark.parametrize(
    ("timing", "frames", "fields", "speed"),
    [
        ("", ":", [0, 1, 2], 1),
        ("", "1:3", [1], 1),
        ("", "::2", [0], 1),
        ("stride = 2", ":", [0, 1], 2),
        ("double_frame = true", ":", [0, 2], 1),
    ],
)
def test_sequences_strides_and_double_frames(cli, sequence, tmp_path, timing, frames, fields, speed):
    path = sequence.save(tmp_path)
    replace_in(path, "dt = 1.0", f"dt = 1.0\n{timing}")
    assert cli("run", path, "--out", tmp_path / "out", f"--frames={frames}")[0] == 0
    files = sorted((tmp_path / "out").glob("flow_*.nc"))
    assert [int(file.stem[-4:]) for file in files] == fields
    assert len({read_flow(file).shape for file in files}) == 1
    for file in files:
        assert read_flow(file).velocity.mean((0, 1, 2)).tolist() == pytest.approx(
            [0.5 * speed, speed, 1.5 * speed], abs=0.02
        )


def test_static_glare_and_drifting_brightness(cli, tmp_path):
    scene = make_scene((128, 96, 64), 0.008, frames=5, noise=0.003, velocity=lambda p: 3 * uniform(p))
    for k in range(4):
        glare = torch.nn.functional.avg_pool2d(4000 * torch.rand(1, *scene.images[0][k].shape) ** 4, 3, 1, 1)[0]
        for frame, light in zip(scene.images, (1, 0.8, 1.2, 0.7, 1), strict=True):
            frame[k] = (frame[k] + glare) * light
    assert cli("reconstruct", scene.save(tmp_path), "--out", tmp_path / "out", "--frames", "3:4")[0] == 0
    assert summary_of(tmp_path / "out")["static_background"] == [True] * 4
    assert_found(read_particles(tmp_path / "out" / "particles_0003.csv"), scene.particles[3], 0.05, 0.3)


def test_corrected_cameras_are_saved_and_reusable(cli, tmp_path):
    scene = make_scene((256, 192, 64), 0.04, frames=1)
    path = scene.save(tmp_path)
    matrix = np.loadtxt(tmp_path / "cam2.txt")
    np.savetxt(tmp_path / "cam2.txt", matrix + np.outer([1.5, -2, 0], matrix[2]))
    assert (
        cli("reconstruct", path, "--out", tmp_path / "a")[0] == cli("calibrate", path, "--out", tmp_path / "c")[0] == 0
    )
    assert (tmp_path / "c" / "cam2.json").read_text() == (tmp_path / "a" / "corrected_cam2.json").read_text()
    for k in range(1, 5):
        replace_in(path, f'"cam{k}.txt"', f'"a/corrected_cam{k}.json"')
    assert cli("reconstruct", path, "--out", tmp_path / "b")[0] == 0
    first, again = (summary_of(tmp_path / name) for name in "ab")
    assert first["self_calibration"]["corrected"] and not again["self_calibration"]["corrected"]
    assert again["frames"]["0000"]["unexplained"] < 1e-3


def test_other_results_are_never_replaced_silently(cli, recording, tmp_path):
    command = "reconstruct", recording, "--out", tmp_path / "out"
    assert cli(*command)[0] == 0
    before = (tmp_path / "out" / "particles_0000.csv").read_bytes()
    status, log = cli(*command, "--set", "particles.steps=5")
    assert status == 2 and "--overwrite" in log and (tmp_path / "out" / "particles_0000.csv").read_bytes() == before
    assert cli(*command, "--set", "particles.steps=5", "--frames", "1:", "--overwrite")[0] == 0
    assert not (tmp_path / "out" / "particles_0000.csv").exists()


def test_the_report_is_self_contained_and_file_names_stay_text(cli, scene, tmp_path):
    path = scene.save(tmp_path / "<img src=x onerror=alert(1)>&")
    assert cli("run", path, "--out", tmp_path / "out")[0] == 0
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<img src=x" not in page and "&lt;img src=x onerror=alert(1)&gt;&amp;" in page
    assert page.count("<img ") == page.count('src="data:image/png') == 38 and "http" not in page.split("base64")[0]
    assert all(
        word in page
        for word in ("Disparity", "background", "model", "residual", "Standard deviation of w", "Particles of frame 0")
    )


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


def test_one_bad_frame_does_not_stop_the_rest(cli, sequence, tmp_path):
    path = sequence.save(tmp_path)
    (tmp_path / "cam2" / "0000.tif").write_bytes(b"II*\0rubbish")
    status, log = cli("run", path, "--out", tmp_path / "out")
    assert status == 2 and "0000.tif" in log
    assert list(summary_of(tmp_path / "out")["pairs"]) == ["0001", "0002"]


def test_swapped_cameras_warn(cli, tmp_path):
    path = make_scene((192, 128, 96), 0.02).save(tmp_path)
    for old, new in (("cam1.txt", "swap"), ("cam3.txt", "cam1.txt"), ("swap", "cam3.txt")):
        replace_in(path, old, new)
    status, log = cli("run", path, "--out", tmp_path / "out")
    assert status == 2 and log.count("none swapped") == 1 and "nothing was measured" in log
    assert any("swapped" in text for text in summary_of(tmp_path / "out")["warnings"])
    assert not list((tmp_path / "out").glob("flow_*"))
    status, log = cli("calibrate", path, "--out", tmp_path / "cameras")
    assert status == 2 and "swapped" in log and not (tmp_path / "cameras").exists()


def test_unrelated_frames_give_no_field(cli, recording, tmp_path):
    for k, image in enumerate(make_scene((128, 96, 80), 0.04, seed=9).images[0], 1):
        tifffile.imwrite(recording.parent / f"cam{k}" / "0001.tif", image.numpy())
    status, log = cli("run", recording, "--out", tmp_path / "out")
    assert status == 2 and "unrelated" in log and "unrelated" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert not list((tmp_path / "out").glob("flow_*")) and (tmp_path / "out" / "particles_0001.csv").exists()
