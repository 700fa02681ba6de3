import json
import re

import numpy as np
import pytest
import tifffile
import torch
import xarray
from helpers import assert_found, replace_in, summary_of, tensor

import torchpiv
from torchpiv import (
    Particles,
    QualityWarning,
    Settings,
    Volume,
    measure,
    read_flow,
    read_particles,
    use_backend,
)
from torchpiv.pipeline.campaign.causes import Warnings
from torchpiv.synthetic import endpoint_error, make_scene

pytestmark = pytest.mark.usefixtures("known_priors")


def uniform(points):
    return 0 * points + tensor([0.5, 1.0, 1.5])


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.fixture(scope="module")
def sequence():
    return make_scene((96, 80, 48), 0.02, frames=4, velocity=uniform, noise=0.003)


@pytest.mark.slow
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


@pytest.mark.slow
def test_static_glare_and_drifting_brightness(cli, tmp_path):
    scene = make_scene((128, 96, 64), 0.008, frames=5, noise=0.003, velocity=lambda p: 3 * uniform(p))
    for k in range(4):
        glare = torch.nn.functional.avg_pool2d(4000 * torch.rand(1, *scene.images[0][k].shape) ** 4, 3, 1, 1)[0]
        for frame, light in zip(scene.images, (1, 0.8, 1.2, 0.7, 1), strict=True):
            frame[k] = (frame[k] + glare) * light
    assert cli("reconstruct", scene.save(tmp_path), "--out", tmp_path / "out", "--frames", "3:4")[0] == 0
    assert summary_of(tmp_path / "out")["static_background"] == [True] * 4
    assert_found(read_particles(tmp_path / "out" / "particles_0003.csv"), scene.particles[3], 0.05, 0.3)


@pytest.mark.slow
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


@pytest.mark.slow
def test_other_results_are_never_replaced_silently(cli, recording, tmp_path):
    command = "reconstruct", recording, "--out", tmp_path / "out"
    assert cli(*command)[0] == 0
    before = (tmp_path / "out" / "particles_0000.csv").read_bytes()
    status, log = cli(*command, "--set", "particles.steps=5")
    assert status == 2 and "--overwrite" in log and (tmp_path / "out" / "particles_0000.csv").read_bytes() == before
    assert cli(*command, "--set", "particles.steps=5", "--frames", "1:", "--overwrite")[0] == 0
    assert not (tmp_path / "out" / "particles_0000.csv").exists()


@pytest.mark.slow
def test_one_bad_frame_does_not_stop_the_rest(cli, sequence, tmp_path):
    path = sequence.save(tmp_path)
    (tmp_path / "cam2" / "0000.tif").write_bytes(b"II*\0rubbish")
    status, log = cli("run", path, "--out", tmp_path / "out")
    assert status == 2 and "0000.tif" in log
    assert list(summary_of(tmp_path / "out")["pairs"]) == ["0001", "0002"]


@pytest.mark.slow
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


@pytest.mark.slow
def test_unrelated_frames_give_no_field(cli, recording, tmp_path):
    for k, image in enumerate(make_scene((128, 96, 80), 0.04, seed=9).images[0], 1):
        tifffile.imwrite(recording.parent / f"cam{k}" / "0001.tif", image.numpy())
    status, log = cli("run", recording, "--out", tmp_path / "out")
    assert status == 2 and "unrelated" in log and "unrelated" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert not list((tmp_path / "out").glob("flow_*")) and (tmp_path / "out" / "particles_0001.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("volume", ["", "min = [-150, -120, -160]\nmax = [150, 120, 160]\n"], ids=["none", "loose"])
def test_the_lit_region_is_found(cli, scene, recording, tmp_path, volume):
    recording.write_text(re.sub(r"min = .*\nmax = .*\n", volume, recording.read_text()))
    out = tmp_path / "out"
    assert cli("run", recording, "--out", out, "--quiet") == (0, "")
    assert_found(read_particles(out / "particles_0000.csv"), scene.particles[0])
    lit, grid = Volume(*summary_of(out)["lit_region"]), read_flow(out / "flow_0000.nc").volume
    assert max((lit.min - scene.volume.min).abs().max(), (lit.max - scene.volume.max).abs().max()) < 3
    assert grid.contains(scene.particles[0].positions).all() and (volume or (grid.size < 1.6 * lit.size).all())
    written = (out / "flow_0000.nc").stat().st_mtime_ns
    assert cli("run", recording, "--out", out)[0] == 0 and (out / "flow_0000.nc").stat().st_mtime_ns == written


@pytest.mark.slow
def test_sizes_and_chance_are_written(cli, recording, tmp_path):
    assert cli("reconstruct", recording, "--out", tmp_path / "out")[0] == 0
    path = tmp_path / "out" / "particles_0000.csv"
    assert path.read_text().startswith("x,y,z,intensity,size\n")
    assert float(read_particles(path).sizes.median()) == pytest.approx(0.5**0.5, rel=0.02)
    assert [frame["chance"] < 0.01 for frame in summary_of(tmp_path / "out")["frames"].values()] == [True, True]
    assert Particles(read_particles(path).positions).sizes is None


def test_each_cause_is_said_once_with_its_frames_also_after_resuming():
    said = Warnings()
    for frame in (0, 1, 2, 7):
        said.add(f"about {11 + frame}% are chance", [frame])
    said.add("the whole run")
    assert said.messages == ["frames 0 to 2 and 7: about 11% are chance", "the whole run"]
    resumed = Warnings(said.messages)
    resumed.add("about 30% are chance", [3])
    with pytest.warns(QualityWarning) as caught:
        resumed.issue()
    assert [str(warning.message) for warning in caught] == ["frames 0 to 3 and 7: about 11% are chance"]
