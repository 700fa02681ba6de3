"""`init` on folders as other programs and laboratories lay them out."""

import math
import shutil

import numpy as np
import pytest
import tifffile
import torch
import yaml
from helpers import cloud, replace_in, tensor

from torchpiv import InputError, load_experiment
from torchpiv.cameras import Rig
from torchpiv.errors import QualityWarning
from torchpiv.io import read_camera

ROWS, COLUMNS = 24, 32
ANGLES = (-0.5, -0.2, 0.2, 0.5)
PROBE = tensor([1.0, 2.0, 3.0])


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text if isinstance(text, str) else "".join(f"{line}\n" for line in text))


def film(folder, name, cameras=range(4), frames=range(3)):
    """Images whose every pixel is 100 times the camera's position plus the frame's."""
    for k in cameras:
        for i in frames:
            (path := folder / name(k, i)).parent.mkdir(parents=True, exist_ok=True)
            tifffile.imwrite(path, np.full((ROWS, COLUMNS), 100 * k + i, "u2"))


def seen_by(k):
    """Where the k-th camera of every format here sees the probe, but for a trace of perspective."""
    c, s = math.cos(ANGLES[k]), math.sin(ANGLES[k])
    return [16 + c * 1 - s * 3, 12 - 2]


def matrices(folder, name, cameras=range(4)):
    for k in cameras:
        write(folder / name(k), [f"{math.cos(ANGLES[k])} 0 {-math.sin(ANGLES[k])} 16", "0 -1 0 12", "0 0 0 1"])


def oris(folder, name, cameras=range(4), distance=1000):
    """The principal point is half a pixel off the middle, as OpenPTV's pixels are centred on halves."""
    for k in cameras:
        centre = f"{distance * math.sin(ANGLES[k])} 0 {distance * math.cos(ANGLES[k])}"
        write(
            folder / name(k), [centre, f"0 {ANGLES[k]} 0", "1 0 0", "0 1 0", "0 0 1", "0.005 -0.005", "10", "0 0 100"]
        )


def old_openlpt(path, radial=0.0, squeeze=1.0, offsets=(0, 0)):
    lines = ["# Camera configuration file", "4 # camera number"]
    for angle in ANGLES:
        c, s = math.cos(angle), math.sin(angle)
        rotation = np.array([[c, 0, -s], [0, 1, 0], [s, 0, c]])
        values = [*offsets, COLUMNS, ROWS, 0.01, 0.01, 10, radial, squeeze, *rotation.flat, 0, 0, 1000]
        lines += ["", *(f"{value}  #name" for value in [*values, *rotation.T.flat, -1000 * s, 0, -1000 * c])]
    write(path, lines)


def ptv_par(folder, names, count=4, pixel=0.01):
    pairs = [line for name in names for line in ("---", name)]
    write(folder / "parameters/ptv.par", [count, *pairs, 1, 0, 1, COLUMNS, ROWS, pixel, pixel, 0, 1, 1, 1, 5])


def pyptv(path, bases, first=0, last=2, **more):
    optics = {"imx": COLUMNS, "imy": ROWS, "pix_x": 0.01, "pix_y": 0.01, "mmp_n1": 1, "mmp_n2": 1, "mmp_n3": 1}
    ptv = {"img_cal": [f"cal/c{k}.tif" for k in range(4)], "mmp_d": 5, **optics, **more}
    criteria = {"X_lay": [-9, 8], "Zmin_lay": [-5, -6], "Zmax_lay": [7, 4]}
    sequence = {"base_name": bases, "first": first, "last": last}
    write(path, yaml.safe_dump({"num_cams": 4, "ptv": ptv, "criteria": criteria, "sequence": sequence}))


@pytest.fixture
def init(cli, tmp_path):
    """Runs `init`, checks the cameras and images, and returns the experiment, its keys to check, and the log."""

    def run(cameras=range(4), frames=range(3)):
        status, log = cli("init", tmp_path)
        assert status == 0, log
        found = load_experiment(tmp_path)
        assert [[int(image.mean()) for image in found.images(i)] for i in range(len(found))] == [
            [100 * k + i for k in cameras] for i in frames
        ]
        for k, camera in zip(cameras, found.cameras, strict=True):
            assert camera(PROBE).tolist() == pytest.approx(seen_by(k), abs=0.02)
        return found, {line.split()[0] for line in found.path.read_text().split("\n") if "CHECK" in line}, log

    return run


@pytest.mark.parametrize("base", ["img/cam{}.", "img\\cam{}.%d", "C:\\Users\\lab\\run\\IMG\\cam{}.%05d"])
def test_an_openptv_project_rules(init, tmp_path, base):
    oris(tmp_path, lambda k: f"cal/deep/cam{k + 1}.tif.ori")
    oris(tmp_path, lambda k: f"raw{k}.ori", distance=500)
    ptv_par(tmp_path, [f"cal/deep/cam{k + 1}.tif" for k in range(4)], count=3)  # old versions always list four
    write(tmp_path / "parameters/sequence.par", [*(base.format(k + 1) for k in range(4)), 10001, 10003])
    write(tmp_path / "parameters/criteria.par", [-9, -5, 7, 8, -6, 4, 0.02, 0.02])
    film(tmp_path, lambda k, i: f"img/cam{k + 1}.{10000 + i}", frames=range(6))
    write(tmp_path / "img/cam1.10001_targets", "0")
    found, checks, _ = init(range(3), range(1, 4))
    assert checks == {"[volume]", "dt"} and found.volume.unit == "mm"
    assert found.volume.min.tolist() == [-9, pytest.approx(-13, abs=1), -6]
    assert found.volume.max.tolist() == [8, pytest.approx(13, abs=1), 7]


def test_scratch_calibrations_lose_even_where_the_project_names_missing_ones(init, tmp_path):
    oris(tmp_path, lambda k: f"cal/cam{k + 1}.tif.ori")
    oris(tmp_path, lambda k: f"safety_{k}.ori", distance=500)
    ptv_par(tmp_path, [f"gone/c{k}.tif" for k in range(4)])
    film(tmp_path, lambda k, i: f"img/cam{k + 1}.{i}")
    found, checks, _ = init()
    assert checks == {"dt", "images", "calibration"} and not found.volume_given
    replace_in(found.path, 'unit = "mm"', "")
    assert load_experiment(tmp_path).volume.unit == "mm"


def test_pyptv_yaml_rules_over_par_files(init, tmp_path):
    oris(tmp_path, lambda k: f"cal/c{k}.tif.ori")
    ptv_par(tmp_path, [f"cal/c{3 - k}.tif" for k in range(4)], pixel=0.02)
    pyptv(tmp_path / "parameters_A.yaml", [f"absent/{k}/%d.tif" for k in range(4)])
    pyptv(tmp_path / "parameters_B.yaml", [f"img/{3 - k}/%04d.tif" for k in range(4)], 8, 11)
    film(tmp_path, lambda k, i: f"img/{3 - k}/{i:04d}.tif", frames=range(7, 13))
    found, _, _ = init(frames=range(8, 12))
    assert "CHECK: there is also parameters_A.yaml" in found.path.read_text()
    replace_in(tmp_path / "parameters_A.yaml", "imx: 32", "imx: wide")
    with pytest.warns(QualityWarning, match="parameters_A"):
        assert load_experiment(tmp_path).cameras[0].shape == (ROWS, COLUMNS)
    (tmp_path / "parameters_B.yaml").unlink()
    with pytest.raises(InputError, match=r"parameters_A\.yaml: ptv\.imx should be a number, not 'wide'"):
        load_experiment(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "layout"),
    [
        ({"splitter": True}, [[0, 1], [3, 2]]),
        ({"splitter": True, "splitter_order": [2, 0, 1, 3]}, [[1, 2], [0, 3]]),
        ({}, [[0, 1], [3, 2]]),
        (None, [[0, 1], [3, 2]]),
        (None, [[0, 1, 2, 3]]),
    ],
)
def test_views_on_one_sensor(init, tmp_path, settings, layout):
    oris(tmp_path, lambda k: f"cal/c{k}.tif.ori")
    pyptv(tmp_path / "parameters_Run1.yaml", [] if settings is None else ["s%d.tif", "--", "--", "--"], 0, 3,
          **settings or {})  # fmt: skip
    for i in range(4):  # as many as there are cameras
        tifffile.imwrite(tmp_path / f"s{i}.tif", np.kron(layout, np.full((ROWS, COLUMNS), 100)).astype("u2") + i)
    assert ("crop" in init(frames=range(4))[1]) == (not settings)


def test_an_openlpt_project_rules(init, tmp_path):
    matrices(tmp_path, lambda k: f"camFile/vsc_cam{k}.txt")
    matrices(tmp_path, lambda k: f"camFile/cam{3 - k}.txt")
    names = ["z", "y", "x", "w", "v", "u", "t"]  # in no order that a pattern could give
    film(tmp_path, lambda k, i: f"imgFile/cam{k}/{names[i]}.tif", frames=range(7))
    for k in range(4):
        write(tmp_path / f"imgFile/cam{k}ImageNames.txt", [f"G:\\old\\imgFile\\cam{k}\\{name}.tif" for name in names])
    files = [f"G:/old/camFile/vsc_cam{k}.txt,255" for k in range(4)]
    files += [f"../old/imgFile/cam{k}ImageNames.txt" for k in range(4)]
    write(tmp_path / "config.txt", ["# Frame Range", "1,5", 250, 0, 4, *files, "-1,2,-3,4,-5,6", 0.04])
    write(tmp_path / "tracerConfig.txt", [10, 4, 0.5])
    found, checks, log = init(frames=range(1, 6))
    assert checks == {"unit"} and "not used" not in log
    assert (found.dt, found.volume.min.tolist(), found.volume.max.tolist()) == (0.004, [-1, -3, -5], [2, 4, 6])


@pytest.mark.parametrize("described", [True, False])
def test_an_old_openlpt_project(init, tmp_path, described):
    old_openlpt(tmp_path / "VSC_11.03.txt")
    film(tmp_path, lambda k, i: f"cam{k + 1}/cam{k + 1}frame{i + 1:05d}.tif", frames=range(4))
    if described:
        lists = [f"cam{k + 1}ImageNames.txt" for k in range(4)]
        for k, name in enumerate(lists, 1):
            write(tmp_path / name, [f"cam{k}/cam{k}frame{i:05d}.tif" for i in range(1, 99)])
        stages = ["[Directory]/S/iprconfig.txt # Path", "field.txt", 2, "50 #last", "./m.gdf", "./t.gdf"]
        write(tmp_path / "trackingconfig1.txt", [4, 1, 2, 3, 4, *lists, *stages, -1, 2, -3, 4, -5, 6])
        write(tmp_path / "iprconfig.txt", [0, 0, "[Directory]/S/VSC_11.03.txt # Path", "[Directory]/S/# TIFF", 4])
    found, checks, _ = init(frames=range(described, 4))
    assert ("calibration" in checks, found.volume_given) == (not described, described) and "unit" not in checks


def test_old_openlpt_cameras_project_as_that_program_does(tmp_path):
    old_openlpt(path := tmp_path / "rig.txt", radial=0.3, squeeze=1.1, offsets=(2, -3))
    points, (c, s) = cloud(20, 30), (math.cos(ANGLES[2]), math.sin(ANGLES[2]))
    x, y, z = points.T
    sensor = 10 * torch.stack([c * x - s * z, y]) / (s * x + c * z + 1000)
    u, v = sensor / (1 + 0.3 * sensor.square().sum(0)) / 0.01
    torch.testing.assert_close(read_camera(path, 2)(points), torch.stack([u / 1.1 + 16 - 3, 12 - v - 2], 1))
    for view, cause in ((None, "say which with `view`"), (4, "no camera 5")):
        with pytest.raises(InputError, match=cause):
            read_camera(path, view)
    path.write_text(path.read_text()[:-40])
    with pytest.raises(InputError, match="cut short"):
        read_camera(path, 0)


def test_a_myptv_project_rules(init, tmp_path):
    names = ["camC", "camA", "camB"]
    matrices(tmp_path, lambda k: names[k], range(3))
    film(tmp_path, lambda k, i: f"Images_{names[k]}/{i}.tif", range(3), range(5))
    segmentation = {"images_folder": "Images_camA", "image_start": 1, "Number_of_images": "None", "ROI": "0, 9, 0, 9"}
    matching = {"camera_names": ", ".join(names), "ROI": "-1, 2.0, -3, 4, -5, 6"}
    write(tmp_path / "params_file.yml", yaml.safe_dump([{"segmentation": segmentation}, {"matching": matching}]))
    found, checks, _ = init(range(3), range(1, 5))
    assert checks == {"unit", "dt"} and found.volume.max.tolist() == [2, 4, 6]


def test_a_proptv_case(init, tmp_path):
    for k, angle in enumerate(ANGLES):
        for axis, terms in (("x", [16, math.cos(angle), 0, -math.sin(angle)]), ("y", [12, 0, -1, 0])):
            write(tmp_path / f"input/calibration/c{k}/soloff_c{k}{axis}.txt", terms + [0] * 15)
    film(tmp_path, lambda k, i: f"input/raw_images/c{k}/c{k}_{i:07d}.tif")
    film(tmp_path, lambda k, i: f"input/processed_images/c{k}/c{k}_{i:07d}.tif", frames=range(5, 8))
    film(tmp_path, lambda k, i: f"input/calibration_images/c{k}/c{k}_{i}_01.tif", frames=range(9))
    init()


@pytest.mark.slow
@pytest.mark.parametrize("cameras", [2, 4])
@pytest.mark.parametrize(
    ("name", "frames", "double"),
    [
        (lambda k, i: f"cam{k}/im{i // 2 + 1}{'ab'[i % 2]}.tif", 2, True),
        (lambda k, i: f"cam{k}/im{i // 2 + 8}{'ab'[i % 2]}.tif", 8, True),
        (lambda k, i: f"{k}/{'AB'[i % 2]}_{i // 2:04d}.tif", 8, True),
        (lambda k, i: f"cam{'ABCD'[k]}/{i // 2}_frame{'AB'[i % 2]}.tif", 4, True),
        (lambda k, i: f"cam{k}_{i // 2:03d}_{i % 2}.tif", 6, True),
        (lambda k, i: f"B{i:05d}_cam{k}.tif", 4, False),
        (lambda k, i: f"cam{k}/Img{i - 2:03d}.tif", 4, False),
        (lambda k, i: f"t{i}/cam{k}.tif", 4, False),
        (lambda k, i: f"cam{'ABCD'[k]}_{i}.tif", 4, False),
        (lambda k, i: f"C00{k + 1}H001S0001/C00{k + 1}H001S0001{i:06d}.tif", 4, False),
        (lambda k, i: f"{['back', 'front', 'left', 'top'][k]}/{i}.tif", 4, False),
        (lambda k, i: f"run [1]/{k}/{i + 8}.tif", 4, False),
    ],
)
def test_cameras_and_frames_are_told_apart_by_name(init, tmp_path, cameras, name, frames, double):
    matrices(tmp_path, lambda k: f"P{k}.txt", range(cameras))
    film(tmp_path, name, range(cameras), range(frames))
    found, checks, _ = init(range(cameras), range(frames))
    assert found.double_frame == double and checks == {"unit", "dt", "images", "calibration"} | (
        {"double_frame"} if double else set()
    )


def test_one_table_of_all_cameras_target_points_beside_a_stray_picture(init, tmp_path):
    x, y, z = (cloud(30, 10) - 5).T
    pixels = [p for angle in ANGLES for p in (16 + math.cos(angle) * x - math.sin(angle) * z, 12 - y)]
    np.savetxt(tmp_path / "points.txt", torch.stack([x, y, z, *pixels], 1))
    film(tmp_path, lambda k, i: f"flat_plate/{k}/{i}.tif")
    film(tmp_path, lambda k, i: "logo.tif", [0], [0])
    init()


def test_runs_are_not_joined_and_a_camera_without_images_is_left_out(init, tmp_path):
    matrices(tmp_path, lambda k: f"cam{k + 1}.txt")
    film(tmp_path, lambda k, i: f"run{i // 4}/cam{k + 1}/{i % 4}.tif", (0, 2, 3), range(16))
    assert "camera 2 is left out" in init((0, 2, 3), range(4))[0].path.read_text()


def test_rejected_files_get_their_reason(cli, tmp_path):
    matrices(tmp_path, lambda k: f"cam{k}.txt")
    write(tmp_path / "cam2.txt", ["1 0 0 0", "0 1 O 0", "0 0 0 1"])
    oris(tmp_path, lambda k: f"cal/view{k}.ori", range(1))
    write(tmp_path / "config.txt", ["0,9", "fast"])
    write(tmp_path / "notes.txt", "nothing")
    film(tmp_path, lambda k, i: f"cam{k}/{i}.tif")
    status, log = cli("init", tmp_path)
    log = " ".join(log.split())
    assert status == 0 and "notes.txt" not in log
    for reason in ("cam2.txt: line 2 should hold", "view0.ori: is an OpenPTV", "config.txt: line 2 should hold"):
        assert reason in log
    assert 'calibration = "cam2.txt"  # CHECK' in (tmp_path / "experiment.toml").read_text()


@pytest.mark.parametrize(
    ("images", "cause"),
    [
        ('"cam1/*.tif"\nfirst = "0007.tif"', "is not among the images"),
        ('"cam1/*.tif"\nfirst = "0001.tif"\nlast = "0000.tif"', "comes after"),
        ('["cam1/*.tif", "cam1/0000.tif"]', "equally many files"),
    ],
)
def test_a_wrong_choice_of_files_is_explained(recording, images, cause):
    replace_in(recording, '"cam1/*.tif"', images)
    with pytest.raises(InputError, match=cause):
        load_experiment(recording)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "last", "shape", "crop"),
    [
        ("pyptv_splitter", "img/C001H001S0001000005.tif", (512, 512), (512, 512, 512, 512)),
        ("pyptv_ventricle", "img/cam3/00000005.tif", (1720, 2304), None),
    ],
)
def test_real_pyptv_projects(cli, real, tmp_path, name, last, shape, crop):
    assert cli("init", real / name, "--out", tmp_path / "new/experiment.toml")[0] == 0
    found = load_experiment(tmp_path / "new")
    assert len(found) == 5 and found.file(2, -1).samefile(real / name / last) and found.sources[2].crop == crop
    assert Rig(found.cameras, found.volume, [shape] * 4).coverage > 0.7


def test_yaml_and_par_files_give_the_same_real_camera(real, tmp_path):
    for part in ("cal", "parameters"):
        shutil.copytree(real / "pyptv_splitter" / part, tmp_path / part)
    a, b = (read_camera(folder / "cal/cam_2.tif.ori") for folder in (tmp_path, real / "pyptv_splitter"))
    assert torch.equal(a(PROBE), b(PROBE))
