import json
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from helpers import cloud, replace_in, tensor
from PIL import Image

from torchpiv import InputError, load_experiment, read_flow, read_particles
from torchpiv.io import export, read_camera, read_image, read_targets

DATA = Path(__file__).parents[1] / "data"
PIXELS = np.random.default_rng(0).integers(0, 250, (20, 30))
ROWS = [[1.5, -2.0, 3.25, 10.0], [0.125, 1e-3, -7.0, 20.5]]
CLEAN = "x,y,z,intensity\n1.5,-2,3.25,10\n0.125,1e-3,-7,20.5\n"


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("cam1.10001", lambda path: tifffile.imwrite(path, PIXELS.astype("u1"), compression="packbits")),
        ("a.TIF", lambda path: tifffile.imwrite(path, PIXELS.astype(">u2"), compression="lzw")),
        ("twelve.tif", lambda path: tifffile.imwrite(path, PIXELS.astype("u2"), bitspersample=12)),
        ("float.tif", lambda path: tifffile.imwrite(path, PIXELS.astype("f4"), compression="zlib")),
        ("rgb.tif", lambda path: tifffile.imwrite(path, np.dstack([PIXELS] * 3).astype("u1"))),
        (
            "planes.tif",
            lambda path: tifffile.imwrite(
                path, np.stack([PIXELS] * 3).astype("u1"), photometric="rgb", planarconfig="separate"
            ),
        ),
        ("a.png", lambda path: Image.fromarray(PIXELS.astype("u2")).save(path)),
        ("rgba.png", lambda path: Image.fromarray(PIXELS.astype("u1")).convert("RGBA").save(path)),
        ("a.bmp", lambda path: Image.fromarray(PIXELS.astype("u1")).save(path)),
    ],
)
def test_image_formats(tmp_path, name, write):
    try:
        write(tmp_path / name)
    except NotImplementedError:
        pytest.skip("this imagecodecs reads packed samples, but cannot write them")
    assert read_image(tmp_path / name).tolist() == PIXELS.tolist()


def test_davis_and_phantom_files(real):
    pytest.importorskip("lvpyio")
    first, second = (read_image(real / "formats/1camera.im7", page) for page in (0, 1))
    assert first.shape == (1024, 1376) and not torch.equal(first, second)
    assert read_image(real / "formats/cine_781.cine", 14).shape == (256, 256)
    with pytest.raises(InputError, match="has 15 pages"):
        read_image(real / "formats/cine_781.cine", 15)


def test_an_oversized_image_is_refused_from_its_header(tmp_path):
    tifffile.imwrite(path := tmp_path / "huge.tif", PIXELS.astype("u1"), metadata=None)
    data = path.read_bytes()
    for tag, size in ((256, 30), (257, 20)):
        data = data.replace(struct.pack("<HHII", tag, 4, 1, size), struct.pack("<HHII", tag, 4, 1, 200_000))
    path.write_bytes(data)
    with pytest.raises(InputError, match="over the limit"):
        read_image(path)


def test_an_oversized_table_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(3_000_000_000)
    with pytest.raises(InputError, match="over the limit"):
        read_particles(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", "\t").replace(".", ",").encode(),
        CLEAN.replace(",", "  ").encode(),
        CLEAN.replace(",", ", ").replace("-", "\u2212").encode(),
        ("Versuch 3, 20 \u00b0C\n\n" + CLEAN.upper() + ",,,\n").encode("cp1252"),
        CLEAN.replace("x,y,z", '"X [mm]","Y (mm)","Z/mm"').encode(),
        ("# " + CLEAN).encode(),
        CLEAN.replace("\n", "\n-,-,-,-\n", 1).encode(),
        CLEAN.split("\n", 1)[1].encode(),
        b'id,intensity,z,y,x,note\n1,10,3.25,-2,"1,5",\n2,20.5,-7,0.001,"0,125",faint\n',
    ],
)
def test_tables_as_people_save_them(tmp_path, data):
    (tmp_path / "table.csv").write_bytes(data)
    particles = read_particles(tmp_path / "table.csv")
    assert torch.cat([particles.positions, particles.intensities[:, None]], 1).tolist() == ROWS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("-7", "NaN"), "line 3 has 'NaN' for z"),
        (CLEAN.replace("-2", ""), "line 2 has '' for y"),
        ("x,y,z\nnan,nan,nan\n1,2,3\n", "line 2 has 'nan' for x"),
        (CLEAN.replace(".", ","), "line 2 has 6 values"),
        (CLEAN.replace("y", "height"), "named x, y and z"),
        ("a,b,c\n1,2,3\n", "named x, y and z"),
        (CLEAN.replace("1.5", "#DIV/0!"), "line 2 has '#DIV/0!' for x"),
        ("", "empty"),
    ],
)
def test_bad_tables_name_the_line_and_the_cause(cli, tmp_path, text, cause):
    (path := tmp_path / "table.csv").write_text(text)
    status, log = cli("flow", path, path, "--dt", 1, "--out", tmp_path / "out")
    assert status == 2 and cause in log and "table.csv" in log, log


def test_an_experiment_as_windows_saves_it(recording):
    expected = load_experiment(recording)
    text = recording.read_text().replace("/*.tif", "\\*.TIF").replace('"cam1.txt"', "\u201c.\\CAM1.txt\u201d")
    recording.write_bytes(text.replace("[volume]", "[Volume]").replace("\n", "\r\n").encode("utf-16"))
    found = load_experiment(recording.parent)
    assert [s.frames for s in found.sources] == [s.frames for s in expected.sources]
    assert torch.equal(found.cameras[0].matrix, expected.cameras[0].matrix)


def test_frames_come_in_natural_order(recording):
    for folder in recording.parent.glob("cam?"):
        (folder / "0000.tif").rename(folder / "9.tif")
        (folder / "0001.tif").rename(folder / "10.TIF")
    assert [path.name for path, _ in load_experiment(recording).sources[0].frames] == ["9.tif", "10.TIF"]


def test_views_split_from_the_pages_of_one_sensor_with_a_mask(scene, recording):
    rows, columns = scene.images[0][0].shape
    with tifffile.TiffWriter(recording.parent / "film.tif") as film:
        for images in (scene.images[1], *scene.images):
            film.write(torch.cat(images, 1).numpy())
    mask = np.full((rows, 4 * columns), 255, "u1")
    mask[:5] = 0
    Image.fromarray(mask).save(recording.parent / "mask.png")
    for k in range(4):
        view = f'"film.tif"\npages = "1:"\nmask = "mask.png"\ncrop = [{k * columns}, 0, {columns}, {rows}]'
        replace_in(recording, f'"cam{k + 1}/*.tif"', view)
    experiment = load_experiment(recording)
    assert len(experiment) == 2 and experiment.image(2, 0)[:5].isnan().all()
    assert torch.equal(experiment.image(2, 0)[5:], scene.images[0][2][5:])


@pytest.mark.parametrize(
    ("header", "order"),
    [
        ("X Y Z x y", "01234"),
        ("# x,y,X,Y,Z", "34012"),
        ("", "34012"),
        ("", "01234"),
        ("x y z Xcam0 Ycam0", "01234"),
        ("X Y Z X Y", "01234"),
    ],
)
def test_target_points_in_any_column_order(scene, tmp_path, header, order):
    points = scene.volume.nodes((5, 5, 3)).view(-1, 3)
    table = torch.cat([points, scene.cameras[0](points)], 1)
    np.savetxt(tmp_path / "targets", table[:, list(map(int, order))], header=header, comments="")
    found = read_targets(tmp_path / "targets")
    torch.testing.assert_close(torch.cat([found[0], found[1][0]], 1), table)


@pytest.mark.slow
def test_calibrate_writes_cameras_and_residuals(cli, scene, tmp_path):
    points = (cloud(100) - 0.5) * scene.volume.size
    np.savetxt(tmp_path / "all.txt", torch.cat([points, *(camera(points) for camera in scene.cameras)], 1))
    command = "calibrate", tmp_path / "all.txt", "--out", tmp_path / "out"
    assert cli(*command)[0] == 0 and cli(*command)[0] == 2
    torch.testing.assert_close(read_camera(tmp_path / "out/cam3.json")(points), scene.cameras[2](points))
    assert json.loads((tmp_path / "out/calibration.json").read_text())["cam4"]["error"] < 1e-6
    assert np.loadtxt(tmp_path / "out/cam1_residuals.csv", delimiter=",", skiprows=1).shape == (100, 7)


@pytest.mark.parametrize(
    ("name", "text", "dt"),
    [
        ("config.txt", "# frames\n0,1\n500\n0\n4\n" + "file\n" * 8 + "-60,61,-40,41,-30,31\n0.05\n", 0.002),
        (
            "params_file.yml",
            "- segmentation:\n    ROI: 0, 99, 0, 99\n- matching:\n    ROI: -60, 61, -40, 41, -30.0, 31\n",
            1,
        ),
    ],
)
def test_init_fills_in_from_openlpt_and_myptv(cli, recording, name, text, dt):
    expected = load_experiment(recording)
    (recording.parent / name).write_text(text)
    assert cli("init", recording.parent)[0] == 2
    assert cli("init", recording.parent, "--overwrite")[0] == 0
    found = load_experiment(recording)
    assert (found.volume.min.tolist(), found.volume.max.tolist(), found.dt) == (
        [-60, -40, -30],
        [61, 41, 31],
        dt,
    )
    assert [s.frames for s in found.sources] == [s.frames for s in expected.sources]


def test_init_in_an_empty_folder_marks_what_is_missing(cli, tmp_path):
    status, log = cli("init", tmp_path)
    assert status == 0 and "CHECK" in log and "none was found" in (tmp_path / "experiment.toml").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["openptv_cavity", "myptv_recording", "openlpt_sequence", "openlpt_single"])
def test_init_finds_real_projects(cli, real, tmp_path, name):
    assert cli("init", real / name, "--out", tmp_path / "experiment.toml")[0] == 0
    found, expected = load_experiment(tmp_path), load_experiment(real / name)
    assert len(found) == len(expected) and found.volume.contains(expected.volume.centre)
    for k, (a, b) in enumerate(zip(found.cameras, expected.cameras, strict=True)):
        assert found.file(k, -1).samefile(expected.file(k, -1))
        assert torch.equal(a(tensor([1, 2, 3])), b(tensor([1, 2, 3])))


def test_files_of_format_1_still_open(tmp_path):
    field = read_flow(DATA / "format1/flow_0000.nc")
    assert (field.dt, field.anchor, field.volume.unit) == (0.5, 0.5, "mm") and field.support.any()
    assert (
        field.velocity.mean((0, 1, 2)).tolist() == pytest.approx([0.2, 0.4, 0.6], abs=1e-4) and field.std.max() < 1e-3
    )
    assert read_camera(DATA / "format1/camera.json")(tensor([1, 2, 3])).tolist() == pytest.approx(
        [380.18597, 270.16295]
    )
    shutil.copytree(DATA / "format1", tmp_path / "old")
    assert len(export(tmp_path / "old", "flowtracks")) == 2
