"""`init` on folders with pictures of a plate."""

import shutil
import tomllib

import numpy as np
import pytest
import tifffile
from test_init import film, matrices

ROWS, COLUMNS = np.mgrid[:126, :144]
DOTS = (20 + 200 * np.exp(-((ROWS % 18 - 9) ** 2 + (COLUMNS % 18 - 9) ** 2) / 10)).astype("u1")


def pictures(folder, names, pixels=DOTS):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(folder / name, pixels)


def init(cli, folder, *flags):
    """The plate's file, the experiment's cameras, and the log."""
    status, log = cli("init", folder, *flags)
    assert status == 0, log
    plate, experiment = (
        tomllib.loads(path.read_text()) if path.exists() else None
        for path in (folder / "plate.toml", folder / "experiment.toml")
    )
    return plate, experiment["camera"], log


@pytest.mark.parametrize(
    ("name", "planes", "z"),
    [
        ("cam{}_z{}mm.tif", ["-10", "-2.5", "+0", "+3"], [-10, -2.5, 0, 3]),
        ("grid/Z_{1}/c{0}.tif", ["m5", "0", "p2p5"], [-5, 0, 2.5]),
        ("grid/{}/{}mm.tif", ["-4", "0", "12"], [-4, 0, 12]),
        ("grid/cam{}-z-{}.tif", ["-5", "0", "5"], [-5, 0, 5]),
        ("grid/cam{}-{}mm.tif", ["5", "10"], [5, 10]),
        ("grid/cam{}_z={}.tif", ["500um", "1000um"], [500, 1000]),
        ("dots_15mm_cam{}_{}.tif", ["1", "2"], None),
        ("grid/cam{}/pose{}.tif", ["1", "2", "10"], None),
        ("grid/view_{}_{}.tif", ["flat", "tilted"], None),
        ("grid/{1}_{0}.tif", ["1", "2", "3", "4"], None),
        ("grid{}{}.tif", [""], [0]),
    ],
)
def test_pictures_are_sorted_by_camera_and_z(cli, tmp_path, monkeypatch, name, planes, z):
    monkeypatch.setattr("torchpiv.plates.shows_plate", lambda image: image.shape == DOTS.shape)  # names are tested here
    names = [[name.format(k, plane) for plane in planes] for k in (1, 2, 3)]
    pictures(tmp_path, [name for own in names for name in own])
    film(tmp_path, lambda k, i: f"run/cam{k + 1}/{i}.tif", range(3), range(2))
    plate, cameras, log = init(cli, tmp_path)
    assert [(camera["images"], camera.get("z")) for camera in plate["camera"]] == [(own, z) for own in names]
    assert plate["plate"] == {"unit": "um" if "um" in planes[0] else "mm"} and "fill in the pitch" in log
    assert cameras == [{"images": f"run/cam{k}/*.tif", "calibration": "plate.toml"} for k in (1, 2, 3)]


def test_a_plate_is_told_from_particles_under_the_same_names(cli, tmp_path):
    pictures(tmp_path, [f"set1/{side}/{i}.tif" for side in ("left", "right") for i in range(3)])
    film(tmp_path, lambda k, i: f"set2/{('left', 'right')[k]}/{i}.tif", range(2), range(2))
    plate, cameras, _ = init(cli, tmp_path)
    assert plate["camera"][1]["images"] == [f"set1/right/{i}.tif" for i in range(3)]
    assert [camera["images"] for camera in cameras] == ["set2/left/*.tif", "set2/right/*.tif"]


def test_cameras_are_matched_by_their_numbers(cli, tmp_path):
    pictures(tmp_path, [f"grid/cam{k}.tif" for k in (1, 2, 4)])
    film(tmp_path, lambda k, i: f"cam{k}/{i}.tif", (2, 4))
    assert [(camera["images"], camera["view"]) for camera in init(cli, tmp_path)[1]] == [
        ("cam2/*.tif", 2),
        ("cam4/*.tif", 3),
    ]


def test_other_calibrations_rule_and_a_filled_in_file_is_never_replaced(cli, tmp_path):
    pictures(tmp_path, [f"grid/cam{k}.tif" for k in range(4)])
    film(tmp_path, lambda k, i: f"cam{k}/{i}.tif")
    init(cli, tmp_path)
    (path := tmp_path / "plate.toml").write_text(path.read_text().replace("# pitch =", "pitch = 5").replace("mm", "cm"))
    plate, cameras, _ = init(cli, tmp_path, "--overwrite")
    assert plate["plate"]["pitch"] == 5 and cameras[3]["calibration"] == "plate.toml"
    assert 'unit = "cm"\n' in (tmp_path / "experiment.toml").read_text()
    status, log = cli("init", tmp_path, "--out", path, "--overwrite")
    assert status == 2 and "choose another --out" in log
    path.unlink()
    matrices(tmp_path, "cam{}.txt".format)
    plate, cameras, _ = init(cli, tmp_path, "--overwrite")
    assert len(plate["camera"]) == 4 and cameras[3] == {"images": "cam3/*.tif", "calibration": "cam3.txt"}


def test_a_calibrated_recording_in_front_of_a_grid_is_still_a_recording(cli, tmp_path):
    pictures(tmp_path, [f"cam{k}/{i}.tif" for k in range(4) for i in range(3)])
    matrices(tmp_path, "cam{}.txt".format)
    plate, cameras, _ = init(cli, tmp_path)
    assert plate is None and cameras[2]["images"] == "cam2/*.tif"


def test_a_target_that_is_no_grid_is_known_by_its_name(cli, tmp_path):
    pictures(tmp_path, ["calibration/cam1.tif", "calibration/cam2.tif"], 0 * DOTS)
    np.savetxt(tmp_path / "calibration/block.txt", np.random.default_rng(0).random((9, 3)))
    film(tmp_path, lambda k, i: f"cam{k}/{i}.tif", (1, 2))
    plate = init(cli, tmp_path)[0]
    assert plate["plate"] == {"marks": "calibration/block.txt", "unit": "mm"}
    assert "no regular grid was seen" in (tmp_path / "plate.toml").read_text()


@pytest.mark.slow
def test_a_real_target_beside_its_recording(real, cli, tmp_path):
    for source in [*real.glob("plates/staircase/cam?.tif"), real / "plates/staircase/target_file"]:
        shutil.copyfile(source, tmp_path / source.name)
    for source in real.glob("myptv_recording/Images_*"):
        shutil.copytree(source, tmp_path / source.name, copy_function=shutil.copyfile)
    plate, cameras, _ = init(cli, tmp_path)
    assert plate["plate"]["marks"] == "target_file"
    assert plate["camera"] == [{"images": [f"cam{k}.tif"], "z": [0]} for k in (1, 2, 3)]
    assert cameras == [{"images": f"Images_cam{k}/*.tif", "calibration": "plate.toml"} for k in (1, 2, 3)]
