"""`plate.toml`, as `init` writes it and as `calibrate` and an experiment read it."""

import json
import shutil
from functools import cache

import laboratory as lab
import numpy as np
import pytest
import real_plates
import tifffile
from helpers import replace_in
from laboratory import tensor

from torchpiv import load_experiment
from torchpiv.errors import InputError, QualityWarning
from torchpiv.io import read_camera
from torchpiv.io.plates import read_plate
from torchpiv.pipeline import calibrate

POINTS = tensor([[0, 0, 0], [25, -20, 6], [-25, 20, -7]])


@cache
def session():
    return lab.two_levels(lab.rig(shape=(200, 240), field=80), reach=(3, 3))


@pytest.fixture
def plate(tmp_path):
    return session().save(tmp_path / "plate")


def assert_true(cameras, scale=1):
    for camera, true in zip(cameras, session().cameras, strict=True):
        assert (camera(POINTS * scale) - true(POINTS)).abs().max() < 0.05


def test_init_and_calibrate_take_a_folder_of_pictures_to_cameras(cli, plate, tmp_path):
    plate.unlink()
    assert cli("init", plate.parent)[0] == 0
    status, log = cli("calibrate", plate, "--out", tmp_path / "out")
    assert status == 2 and "pitch" in log
    replace_in(plate, "# pitch = ", "pitch = 10")
    replace_in(plate, "# levels", "levels")
    assert cli("calibrate", plate, "--out", tmp_path / "out") == (0, "")
    assert_true([read_camera(tmp_path / f"out/cam{k}.json") for k in (1, 2)])
    marks = np.genfromtxt(tmp_path / "out/cam2_marks.csv", delimiter=",", names=True)
    assert marks.dtype.names[:5] == ("X", "Y", "Z", "x", "y") and set(marks["image"]) == {1, 2}
    table = tensor(marks.tolist())
    assert (session().cameras[1](table[:, :3]) - table[:, 3:5]).abs().max() < 0.1
    page = (tmp_path / "out/calibration.html").read_text()
    assert page.count("<svg") == page.count(">X</text>") == 4 and "cam2_z+8mm.tif" in page
    assert json.loads((tmp_path / "out/calibration.json").read_text())["cam2"]["points"] == len(marks)
    status, log = cli("calibrate", plate, "--out", tmp_path / "out")
    assert status == 2 and "--overwrite" in log


def test_an_experiment_names_the_plate_in_its_own_unit(plate, tmp_path):
    text = '[volume]\nmin = [-0.03, -0.03, -0.05]\nmax = [0.03, 0.03, 0.05]\nunit = "m"\n[timing]\ndt = 1\n'
    for k in (1, 2):
        tifffile.imwrite(tmp_path / f"cam{k}.tif", np.zeros((2, 200, 240), "u2"), photometric="minisblack")
        text += f'[[camera]]\nimages = "cam{k}.tif"\ncalibration = "plate/plate.toml"\n'
    (tmp_path / "experiment.toml").write_text(text)
    with pytest.warns(QualityWarning, match="does not cover the volume: in Z"):
        experiment = load_experiment(tmp_path)
    assert_true(experiment.cameras, 1e-3)
    assert plate.with_name("cam1_z+8mm.tif") in experiment.descriptions


def test_a_pattern_gives_the_images_in_the_order_of_their_signed_numbers(plate):
    shutil.copy(plate.with_name("cam1_z-8mm.tif"), plate.with_name("cam1_z-10mm.tif"))
    plate.write_text('[plate]\npitch = 10\n[[camera]]\nimages = "cam1_*.tif"\nz = [-10, -8, 8]\n')
    assert read_plate(plate).pictures[0].names == ["cam1_z-10mm.tif", "cam1_z-8mm.tif", "cam1_z+8mm.tif"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("pitch", "pich", "did you mean 'pitch'"),
        ("pitch = 10.0", 'pitch = "10 mm"', "pitch must be a finite number"),
        ("pitch = 10.0", "pitch = 0", "above 0"),
        ("levels = 2", "levels = 3", "levels must be 1 or 2"),
        ("levels = 2", "step = 2", "add levels = 2"),
        ("levels = 2", "levels = 2\nstep = 0", "step must be"),
        ("levels = 2", 'pattern = "chessboard"', "did you mean 'checkerboard'"),
        ("pitch = 10.0", 'marks = "none.txt"', "none.txt"),
        ("z = [-8, 8]", "z = [-8]", "camera 1: there are 2 images but 1 values of z"),
        ("z = [-8, 8]", 'z = ["-8", "8"]', "without quotes"),
        ("z = [-8, 8]", "z = [-8, nan]", "z"),
        ("z = [-8, 8]", "z = [[-8], [8, 1]]", "z"),
        ("z = [-8, 8]", "z = [-8, 8]\norigin = 5", "origin"),
        ("z = [-8, 8]", "z = [-8, 8]\norigin = [1, 2, 3]", "origin"),
        ("z = [-8, 8]", "z = [-8, 8]\nx_mark = [1, 2]", "add origin"),
        ("z = [-8, 8]", "", "only a flat grid can be held freely"),
        ("cam1_z+8mm", "cam1_z+9mm", "cam1_z\\+9mm"),
    ],
)
def test_a_mistake_in_the_file_is_named_and_nothing_is_written(plate, tmp_path, old, new, words):
    replace_in(plate, old, new)
    with pytest.raises(InputError, match=f"plate.toml: .*{words}"):
        calibrate([plate], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_real_plate_of_two_levels(real, tmp_path):
    calibrate([real_plates.two_level(real, tmp_path, False, (-3, 3))], tmp_path / "out")
    for ours, theirs in enumerate(real_plates.ORIGINS, 1):
        marks = tmp_path / f"out/cam{ours}_marks.csv", real / f"plates/two_level/cam{theirs}_marks.txt"
        score = real_plates.compared(*marks, 1, (-3, 3))
        assert score["found"] >= 0.95 and score["median"] < 0.5 and score["ours"] <= score["theirs"], score


def test_a_real_staircase(real, tmp_path):
    calibrate([real_plates.staircase(real, tmp_path, [3])], tmp_path / "out")
    score = real_plates.compared(tmp_path / "out/cam1_marks.csv", real / "plates/staircase/cam3_marks.txt")
    assert score["found"] >= 0.95 and score["median"] < 0.5, score
