import argparse

import pytest
import torch
from shapes import binary_stl, box, text_stl

from torchpiv import Volume
from torchpiv.cli.walls import add_wall_arguments, walls_from
from torchpiv.errors import InputError, QualityWarning
from torchpiv.io.walls import WallSettings, read_stl, require_reach, wall_table

BOX = box((-1.5, 0, 0.25), (2, 1, 3))
TEXT, BINARY = text_stl(BOX), binary_stl(BOX)
SOUND = {
    "binary": BINARY,
    "blank title": binary_stl(BOX, bytes(80)),
    "uncounted": BINARY[:80] + bytes(4) + BINARY[84:],
    "last newline": BINARY + b"\r\n",
    "text": TEXT.encode(),
    "upper case": TEXT.upper().replace("\n", "\r\n").encode("utf-8-sig"),
    "one line": TEXT.replace("\n", " ").encode(),
    "decimal commas": TEXT.replace(".", ",").encode(),
    "wide": TEXT.encode("utf-16"),
    "two solids": (text_stl(BOX[:5]) + text_stl(BOX[5:])).encode(),
}
BROKEN = {
    "empty": (b"", "no triangles"),
    "another format": (b"v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n" * 9, "not an STL file"),
    "cut binary": (BINARY[:-60], "would have 12 triangles, but it has room for 10"),
    "cut in a facet": (TEXT[: TEXT.rindex("vertex")].encode(), "12 facets have 35 vertices"),
    "cut between facets": (TEXT[: TEXT.rindex("facet normal")].encode(), "`endsolid` is missing"),
    "word": (TEXT.replace("0.25", "1.#IND", 1).encode(), "not three numbers"),
    "nan": (binary_stl(BOX.index_fill(0, torch.tensor(6), torch.nan)), "triangle 7 has a corner that is NaN"),
    "flat": (binary_stl(0 * BOX), "no triangle with an area"),
}


def parsed(*words):
    parser = argparse.ArgumentParser()
    add_wall_arguments(parser)
    return walls_from(parser.parse_args(list(map(str, words))))


@pytest.mark.parametrize("kind", SOUND)
def test_stl_files_are_read(kind, tmp_path):
    (tmp_path / "a.stl").write_bytes(SOUND[kind])
    assert torch.equal(read_stl(tmp_path / "a.stl"), BOX)


@pytest.mark.parametrize("kind", BROKEN)
def test_broken_stl_files_are_named(kind, tmp_path):
    (tmp_path / "a.stl").write_bytes(BROKEN[kind][0])
    with pytest.raises(InputError, match=rf"a\.stl: .*{BROKEN[kind][1]}"):
        WallSettings(stl=[tmp_path / "a.stl"]).load()


def test_options_take_negative_numbers(tmp_path):
    (tmp_path / "body.stl").write_bytes(BINARY)
    assert parsed() is None
    planes = "--wall", "Z = -2.5", "--wall", "-1,0,-.5:-3,0,4"
    walls = parsed(*planes, "--stl", tmp_path / "body.stl", "--stl-scale", 2, "--stl-offset", "-1,0,0")
    assert walls.names == ["z=-2.5", "plane_2", "body"]
    assert walls.parts[0].describe() == {"point": [0, 0, -2.5], "normal": [0, 0, 1]}
    assert walls.parts[1].describe() == {"point": [-1, 0, -0.5], "normal": pytest.approx([-0.6, 0, 0.8])}
    assert walls.parts[2].triangles.amin((0, 1)).tolist() == [-4, 0, 0.5]


@pytest.mark.parametrize("text", ["z", "w=0", "z=0,5", "z=1mm", "z=nan", "0,0,0", "0,0:0,1", "0,0,0:0,0,0"])
def test_what_is_no_plane_is_refused(text):
    with pytest.raises(InputError, match="is not a plane; write"):
        parsed("--wall", text)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"plane": ["z=0"]}, "did you mean 'planes'"),
        ({"planes": [[0, 0, 1]]}, "list of texts"),
        ({"stl": "a.stl", "scale": "mm"}, "scale must be"),
        ({"stl": "a.stl", "offset": [1, 2]}, "offset must be"),
        ({"planes": "z=0", "scale": 1000}, "there is none"),
        ([{"planes": "z=0"}], "must be a table"),
    ],
)
def test_bad_tables_are_refused(table, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        wall_table(table, tmp_path)


def test_a_surface_in_another_unit_is_refused(tmp_path):
    (tmp_path / "body.stl").write_bytes(binary_stl(BOX - 0.5))
    volume = Volume([-3, -3, -3], [3, 3, 3], "mm")
    require_reach(WallSettings(["z=-3.1"], [tmp_path / "body.stl"]).load(), volume)
    for scale, cause in ((1000, "misses"), (0.001, "is a speck in")):
        with pytest.raises(InputError, match=f"body spans .* {cause} the volume.*--stl-scale"):
            require_reach(WallSettings(stl=[tmp_path / "body.stl"], scale=scale).load(), volume)
    with pytest.warns(QualityWarning, match="z=3000 lies far outside"):
        require_reach(WallSettings(["z=3000"]).load(), volume)
