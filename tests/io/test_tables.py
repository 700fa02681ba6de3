"""Particles and target points in any program's layout."""

import json
import random

import numpy as np
import pytest
import torch
from helpers import cloud, replace_in, summary_of, tensor

from torchpiv import InputError, Particles, estimate_flow, load_experiment, read_flow, read_particles
from torchpiv.errors import QualityWarning
from torchpiv.flow.strays import strays
from torchpiv.io import read_camera, read_pairs, read_targets

POINTS = np.random.default_rng(0).normal(0, 5, (6, 3)).round(3)
SCALES = {"": 1, "mm": 1, "m": 1e-3, "cm": 0.1, "\u00b5m": 1e3}
NAMINGS = [
    "{a}",
    "{A}",
    "Position {A}",
    "World{A}",
    "{a}pos",
    "pos_{a}",
    "Points:{n}",
    "{A} Coordinate",
    "centroid-{n}",
]


def lines(values, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in np.asarray(values).tolist())


def laid_out(chance, columns, named):
    """`columns` of (name, cells) as some program or person would save them."""
    separator = chance.choice([",", ", ", ";", "\t", " ", "   ", "|"])
    comma = "," not in separator and chance.random() < 0.3

    def cell(value):
        text = value if isinstance(value, str) else f"{value:.10g}".replace(".", "," if comma else ".")
        return f'"{text}"' if " " in text and not separator.strip(" ") else text

    rows = [[name for name, _ in columns]] * named + list(zip(*(cells for _, cells in columns), strict=True))
    title = chance.choice(["", "", "Run 7\n\n", "# exported 12 05 2020 at 10 30\n"])
    return title + "".join(separator.join(map(cell, row)) + "\n" for row in rows)


def world_columns(chance, points, named):
    naming, unit = chance.choice(NAMINGS), chance.choice(list(SCALES)) if named else ""
    ending = chance.choice([" [{}]", "({})", "_{}", "/{}"]).format(unit) if unit else ""
    names = [naming.format(a=a, A=a.upper(), n=n) + ending for n, a in enumerate("xyz")]
    return list(zip(names, (points * SCALES[unit]).T, strict=True))


def with_others(chance, columns, named):
    count = len(columns[0][1])
    numbering = [("id", range(7, 7 + count))] * (chance.random() < 0.5)
    labels = [("plate", [chance.choice(["front", "rear side"]) for _ in range(count)])] * (chance.random() < 0.5)
    if not named:
        return chance.choice([numbering + columns + labels, labels + numbering + columns])
    columns = columns + numbering + labels + [(f"V{a} [m/s]", [0.5] * count) for a in "xyz"] * (chance.random() < 0.5)
    return chance.sample(columns, len(columns)) if chance.random() < 0.5 else columns


@pytest.mark.parametrize("seed", range(120))
def test_particles_in_any_layout(tmp_path, seed):
    chance = random.Random(seed)
    named = chance.random() < 0.7
    text = laid_out(chance, with_others(chance, world_columns(chance, POINTS, named), named), named)
    (tmp_path / "t").write_text(text, encoding="utf-8")
    np.testing.assert_allclose(read_particles(tmp_path / "t", "mm").positions, POINTS, err_msg=text)


@pytest.mark.parametrize("seed", range(40))
def test_target_points_in_any_layout(scene, tmp_path, seed):
    chance, points = random.Random(seed), scene.volume.nodes((4, 4, 3)).view(-1, 3) * 0.81
    named, pixels = chance.random() < 0.7, scene.cameras[0](points)
    names = chance.choice([("u", "v"), ("Image X", "Image Y"), ("col", "row"), ("PixelX [px]", "PixelY [px]")])
    columns = world_columns(chance, points.numpy(), named) + list(zip(names, pixels.T.tolist(), strict=True))
    (tmp_path / "t").write_text(laid_out(chance, with_others(chance, columns, named), named), encoding="utf-8")
    found = read_targets(tmp_path / "t", "mm")
    torch.testing.assert_close((found[0], found[1][0]), (points, pixels))
    if not named or "m" not in columns[0][0]:
        torch.testing.assert_close(read_camera(tmp_path / "t")(points), pixels, atol=1e-4, rtol=0)


NUMBERS = np.arange(6)[:, None]
ZEROS = np.zeros((6, 4), int)


def openptv(*columns):
    return "6\n" + lines(np.hstack([c.astype(object) for c in columns]))


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z\nm,m,m\n" + lines(POINTS / 1000, ","),
        "x y z\n[cm] [cm] [cm]\n" + lines(POINTS / 10),
        "# units: m\n" + lines(POINTS / 1000),
        "# positions x y z in cm\n" + lines(np.c_[POINTS / 10, POINTS[:, 0]]),
        "x [m],y [mm],z [cm]\n" + lines(POINTS * [1e-3, 1, 0.1], ","),
        "id,Position X [mm],Position Y [mm],Position Z [mm],note\n" + lines(np.c_[NUMBERS, POINTS], ","),
        "x,y,z,intensity,note\n" + lines(POINTS, ",").replace("\n", ',,"two\nlines"\n') + "1,2,3,,Total\n",
        ",x,y,z\n" + lines(np.c_[NUMBERS, POINTS], ","),
        '"x" "y" "z"\n' + "".join(f'"{k}" {line}\n' for k, line in enumerate(lines(POINTS).splitlines())),
        "x,y,X,Y,Z\n" + lines(np.c_[NUMBERS, NUMBERS, POINTS], ","),
        "frame,x,y,z\n" + lines(np.c_[NUMBERS * 0 + 3, POINTS], ","),
        lines(np.c_[NUMBERS * 0 + 0.25, [9, 2, 40, 7, 1, 5], POINTS]),
        openptv(NUMBERS + 1, POINTS, ZEROS - 1),
        openptv(ZEROS[:, :1] - 1, NUMBERS, POINTS),
        'TITLE = "x y z"\nVARIABLES = "ID", "x[m]"\n"y[m]" "z[m]"\nZONE T="I=3"\n I=6, J=1\n DATAPACKING=POINT\n'
        + "DT=(SINGLE SINGLE )\n"
        + lines(np.c_[NUMBERS, POINTS / 1000]),
        "VARIABLES = X, Y, Z\nZONE I=3, J=2, F=BLOCK\n" + lines(POINTS.T.reshape(6, 3)),
        "variables=x y z\n" + lines(POINTS, ", "),
    ],
)
def test_other_programs_particles(tmp_path, text):
    (tmp_path / "t").write_text(text)
    np.testing.assert_allclose(read_particles(tmp_path / "t", "mm").positions, POINTS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (openptv(NUMBERS, POINTS, ZEROS).replace("6\n", "9\n", 1), "announces 9 particles"),
        ("VARIABLES = x y z\nZONE I=7, F=POINT\n" + lines(POINTS), "cut short"),
        ("VARIABLES = x y z\n" + ("ZONE I=6, F=POINT\n" + lines(POINTS)) * 2, "2 zones"),
        ("frame,x,y,z\n" + lines(np.c_[NUMBERS // 3, POINTS], ","), "one table for each frame"),
        (lines(np.c_[NUMBERS // 3, POINTS]), "may not be x"),
        (lines(np.c_[POINTS, POINTS]), "6 columns of numbers and no header"),
        ("x0,y0,z0,x1,y1,z1\n" + lines(np.c_[POINTS, POINTS], ","), "one column each"),
        ("vx,vy,vz\n" + lines(POINTS, ","), "one column each"),
        ("x [px],y [px],z [px]\n" + lines(POINTS, ","), "px cannot be converted to mm"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, cause):
    (tmp_path / "t").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_particles(tmp_path / "t", "mm")


def test_pairs_are_found_by_name(tmp_path):
    (tmp_path / "t").write_text("W,V,U,X,Y,Z\n6,5,4,1,2,3\n")
    assert torch.cat(read_pairs(tmp_path / "t"), 1).tolist() == [[1, 2, 3, 4, 5, 6]]


def test_flow_converts_units_and_leaves_out_placeholders(cli, tmp_path):
    first = cloud(300, 10).numpy()
    (tmp_path / "a").write_text("x [mm],y [mm],z [mm]\n" + lines([*first, *[[-9999] * 3] * 400], ","))
    (tmp_path / "b").write_text("x [m],y [m],z [m]\n" + lines((first + 0.1) / 1000, ","))
    status, log = cli("flow", tmp_path / "a", tmp_path / "b", "--dt", 0.5, "--out", tmp_path / "out", "--quiet")
    field = read_flow(tmp_path / "out/flow_0000.nc")
    assert status == 0 and "line 302" in log and "400 rows" in summary_of(tmp_path / "out")["warnings"][0]
    assert field.volume.unit == "mm" and field.volume.min.min() > -1
    assert field.velocity.mean().item() == pytest.approx(0.2, rel=1e-3)


@pytest.mark.parametrize("count", [20, 2000])
def test_no_particle_of_an_uneven_cloud_is_a_stray(count):
    clouds = torch.randn(count, 3) * torch.rand(count, 1) ** 2, cloud(count) * tensor([100, 1, 1])
    assert not any(strays(points).any() for points in clouds)


def test_a_far_particle_is_named_instead_of_asking_for_terabytes():
    points = torch.cat([cloud(300, 10), tensor([[-99999] * 3])])
    with pytest.raises(InputError, match="far from all others"):
        estimate_flow(Particles(points), Particles(points + 0.1))


def test_target_points_in_metres_with_a_mistyped_row(cli, scene, recording, tmp_path):
    points = scene.volume.nodes((5, 5, 3)).view(-1, 3)
    table = torch.cat([points / 1000, scene.cameras[0](points)], 1)
    table[30, 1] *= 10
    (path := recording.parent / "cam1.txt").write_text("X [m],Y [m],Z [m],x,y\n" + lines(table, ","))
    replace_in(recording, 'unit = "voxel"', 'unit = "mm"')
    with pytest.warns(QualityWarning, match="without line 32 "):
        found = load_experiment(recording).cameras[0]
    torch.testing.assert_close(found(points), scene.cameras[0](points))
    assert cli("calibrate", path, "--out", tmp_path / "out")[0] == 0
    entry = json.loads((tmp_path / "out/calibration.json").read_text())["cam1"]
    assert (entry["lines_left_out"], entry["unit"], entry["points"]) == ([32], "m", 74) and entry["error"] < 1e-6
