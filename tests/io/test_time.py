"""When each image was taken, as its name or its page says. An image's pixels hold its true instant."""

import io
import random
import warnings
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
import tifffile

from torchpiv import InputError, load_experiment
from torchpiv.errors import QualityWarning


@cache
def encoded(*pages):
    tifffile.imwrite(buffer := io.BytesIO(), np.array(pages, "u2")[..., None].repeat(6, -1), photometric="minisblack")
    return buffer.getvalue()


def record(folder, files, images='"cam{k}/*"', timing="", camera=""):
    """An experiment with a camera for each of `files`, which maps names to an instant or to pages of rows."""
    text = f"[volume]\nmin = [0, 0, 0]\nmax = [1, 1, 1]\n[timing]\ndt = 0.5\n{timing}\n"
    for k, own in enumerate(files, 1):
        for name, content in own.items():
            (path := folder / f"cam{k}" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(encoded(*content) if isinstance(content, tuple) else encoded((content,) * 2))
        (folder / f"{k}.txt").write_text(f"1 0 {k} 0\n0 1 0 0\n0 0 0 1\n")
        text += f'[[camera]]\nimages = {images.format(k=k)}\ncalibration = "{k}.txt"\n{camera}\n'
    (folder / "experiment.toml").write_text(text)
    return folder


def read(folder):
    """The true instants of each pair, on which the cameras must agree, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", QualityWarning)
        found = load_experiment(folder)
    assert list(found.doubts) == [str(warning.message) for warning in caught]
    instants = [{int(image.mean()) for image in found.images(frame)} for frame in range(len(found))]
    assert all(len(own) == 1 for own in instants), instants
    return [(*instants[a], *instants[b]) for a, b in found.pairs(range(len(found)))], " ".join(found.doubts)


def named(*names):
    return dict(zip(names, range(len(names)), strict=True))


def counter(chance):
    """A way to number images: from an instant to a name."""
    prefix = chance.choice(["", "img", "img_", "B", "run 3 (2)_", "2024-05-06_", "C001H001S0001_", "x1.5_"])
    suffix, width = chance.choice([".tif", ".TIF", "_8bit.tif", ""]), chance.choice([0, 0, 3, 6])
    start, step = chance.choice([0, 1, 8, 97, 10001, -3, -40]), chance.choice([1, 1, 2, 10])
    prefix += "_" * (start == -40 and prefix[-1:].isalpha())  # or nothing could tell the sign from a hyphen

    def name(instant):
        value = start * (step if start < 0 else 1) + step * instant
        return f"{prefix}{'-' * (value < 0)}{abs(value):0{width}d}", suffix

    return name


def missing(chance, count):
    """Instants other than the first two and the last two."""
    return set(chance.sample(range(2, count - 2), chance.choice([0, 0, 1, 2])))


@pytest.mark.parametrize("seed", range(40))
def test_any_numbering_with_any_gaps_pairs_successive_instants(tmp_path, seed):
    chance = random.Random(seed)
    name, everywhere = counter(chance), missing(chance, 9)
    lost = [everywhere | missing(chance, 9) for _ in range(2)]
    pairs, told = read(record(tmp_path, [{"".join(name(t)): t for t in range(9) if t not in own} for own in lost]))
    assert pairs == [(t, t + 1) for t in range(8) if not {t, t + 1} & (lost[0] | lost[1])]
    assert ("gaps" in told, "lacks" in told) == (bool(lost[0] & lost[1]), lost[0] != lost[1])
    assert bool(told) == bool(lost[0] | lost[1])


@pytest.mark.parametrize("seed", range(40))
def test_any_marking_of_double_frames_with_any_gaps_pairs_a_with_its_b(tmp_path, seed):
    chance = random.Random(seed)
    number, lost = counter(chance), [missing(chance, 10) for _ in range(2)]
    scheme, marks = chance.choice(
        [
            ("{0}{1}", "ab"),
            ("{0}_{1}", "AB"),
            ("{1}_{0}", "AB"),
            ("{0}_{1}", "01"),
            ("{0}-{1}", "12"),
            ("{1}/{0}", "ab"),
        ]
    )
    files = [
        {scheme.format(number(t // 2)[0], marks[t % 2]) + ".tif": t for t in range(10) if t not in own} for own in lost
    ]
    said = chance.random() < 0.5
    pairs, told = read(record(tmp_path, files, '"cam{k}/**"', "double_frame = true" * said))
    assert pairs == [(t, t + 1) for t in range(0, 10, 2) if not {t, t + 1} & (lost[0] | lost[1])]
    assert ("double_frame" in told) != said and (told or not (lost[0] | lost[1]))


@pytest.mark.parametrize(
    "names",
    [
        ("t0.5.tif", "t0.75.tif", "t1.tif", "t1.25.tif"),
        ("t0.0.tif", "t0.5.tif", "t1.0.tif", "t1.5.tif"),
        ("t_-0.2.tif", "t_-0.1.tif", "t_0.0.tif", "t_0.1.tif"),
        ("cam1.8", "cam1.9", "cam1.10", "cam1.11"),
        ("cam1-00002.tif", "cam1-00001.tif", "cam100000.tif", "cam100001.tif"),
        ("img--2.tif", "img--1.tif", "img-0.tif", "img-1.tif"),
        ("img-0.tif", "img-1.tif", "img-2.tif"),
        ("0.tif", "33.tif", "67.tif", "100.tif"),
        ("20240101_125959_980.tif", "20240101_125959_990.tif", "20240101_130000_000.tif", "20240101_130000_010.tif"),
        ("12-59-58.tif", "12-59-59.tif", "13-00-00.tif"),
        ("1_1700000000000000917.tif", "2_1700000000000001020.tif", "3_1700000000000003999.tif"),
        ("frame_a.tif", "frame_b.tif"),
        ("1.tif", "2.tiff", "3.TIF"),
    ],
)
def test_sound_names_are_put_in_order_without_a_word(tmp_path, names):
    assert read(record(tmp_path, [named(*names)] * 2)) == (list(pairwise(range(len(names)))), "")


@pytest.mark.parametrize(
    ("timing", "pairs", "warned"),
    [("", [(1, 0)], True), ('numbering = "signed"', [(0, 1)], False), ('numbering = "unsigned"', [(1, 0)], False)],
)
def test_a_hyphen_that_may_be_a_sign_is_questioned(tmp_path, timing, pairs, warned):
    found, told = read(record(tmp_path, [named("Img-7.tif", "Img-6.tif")] * 2, timing=timing))
    assert found == pairs and ("minus sign" in told) == warned


@pytest.mark.parametrize(
    ("files", "options", "pairs", "words"),
    [
        (named("1_1.tif", "1_2.tif", "1_3.tif", "2_1.tif", "2_2.tif", "2_3.tif"), {}, "01 12 34 45", "gaps"),
        (named("1.tif", "2.tif", "background.tif", "2 - Copy.tif"), {}, "01", "not named like the frames"),
        (named("1_1.tif", "1_2.tif", "1_#.tif"), {}, "01", "not named like the frames"),
        (named("after.tif", "before.tif"), {}, "01", "order of their names"),
        (named("z.tif", "y.tif"), {"images": '["cam{k}/z.tif", "cam{k}/y.tif"]'}, "01", ""),
        (named("9.tif", "5.tif"), {"images": '["cam{k}/9.tif", "cam{k}/5.tif"]'}, "01", ""),
        (named("1.tif", "2.tif", "7.tif"), {"timing": 'numbering = "ignore"'}, "01 12", ""),
        (
            named("1.tif", "2.tif", "4.tif", "5.tif", "7.tif", "8.tif"),
            {"timing": "double_frame = true"},
            "01 23 45",
            "",
        ),
        (named("0.tif", "1.tif", "3.tif", "4.tif", "5.tif"), {"timing": "double_frame = true"}, "01 34", "other of"),
        (named("1a.tif", "1b.tif", "2a.tif", "2b.tif"), {"timing": "double_frame = false"}, "01 12 23", ""),
        (named("0.tif", "1.tif", "2.tif", "4.tif", "5.tif", "6.tif"), {"timing": "stride = 2"}, "02 35", "gaps"),
        (named("_-2.tif", "_-1.tif", "_0.tif", "_1.tif"), {"camera": 'first = "_-1.tif"'}, "12 23", ""),
        (
            {"p1.tif": 0, "q1.tif": 1, "p2.tif": 2, "q3.tif": 5, "p4.tif": 6, "q4.tif": 7},
            {"images": '["cam{k}/p*", "cam{k}/q*"]', "timing": "double_frame = true"},
            "01 67",
            "other of their pair",
        ),
        ({"1.tif": ((0, 0), (1, 1)), "2.tif": ((2, 2), (3, 3))}, {}, "01 23", "double_frame"),
        ({"1.tif": ((0, 0), (1, 1)), "2.tif": ((2, 2), (3, 3))}, {"camera": "pages = 1"}, "13", ""),
        ({f"{n}.tif": tuple((3 * n + k,) * 2 for k in range(3)) for n in (0, 1)}, {}, "01 12 23 34 45", ""),
        ({"1.tif": ((0, 0, 1, 1),), "2.tif": ((2, 2, 3, 3),)}, {"camera": "stacked = true"}, "01 23", ""),
        ({"f.tif": ((0, 1), (2, 3), (4, 5))}, {"camera": "stacked = true\ncrop = [1, 0, 2, 1]"}, "01 23 45", ""),
    ],
)
def test_what_is_understood_and_said(tmp_path, files, options, pairs, words):
    found, told = read(record(tmp_path, [files] * 2, **options))
    assert found == [tuple(map(int, pair)) for pair in pairs.split()] and words in told and bool(told) == bool(words)


def test_a_film_in_parts_is_not_paired_across_a_missing_one(tmp_path):
    files = {f"part{n}.tif": tuple((3 * n + k,) * 2 for k in range(3)) for n in (0, 1, 3)}
    pairs, told = read(record(tmp_path, [files] * 2))
    assert [a for a, _ in pairs] == [0, 1, 2, 3, 4, 9, 10] and "gaps" in told


def test_cameras_that_start_at_other_numbers(tmp_path):
    near, far = ([{f"{t + start}.tif": t for t in range(3)} for start in (0, other)] for other in (1, 5000))
    assert "camera 2 with 1.tif" in read(record(tmp_path / "near", near))[1]
    assert read(record(tmp_path / "far", far)) == ([(0, 1), (1, 2)], "")


@pytest.mark.parametrize(
    ("files", "options", "cause"),
    [
        ([named("1.tif", "01.tif", "2.tif")] * 2, {}, "have the same number"),
        ([named("raw1.tif", "raw2.tif", "clean1.tif", "clean2.tif")] * 2, {}, "two series"),
        ([named("1_cam1.tif", "1_cam2.tif", "2_cam1.tif", "2_cam2.tif")] * 2, {}, "different cameras"),
        ([named("0.tif", "1.tif", "2.tif"), named("0.tif", "1.tif", "3.tif")], {}, "unequal spans"),
        ([named("0.tif", "1.tif", "2.tif")] * 2, {"timing": "double_frame = true"}, "come in twos"),
        ([named("0.tif")] * 2, {"timing": "double_frame = false", "camera": "stacked = true"}, "remove double_frame"),
        ([named("0.tif")] * 2, {"camera": 'stacked = "yes"'}, "true or false"),
        ([{"0.tif": ((0, 0, 0),)}] * 2, {"camera": "stacked = true"}, "3 rows"),
    ],
)
def test_what_cannot_be_understood_is_refused(tmp_path, files, options, cause):
    with pytest.raises(InputError, match=cause):
        read(record(tmp_path, files, **options))


@pytest.mark.parametrize("images", ['"cam{k}"', '"cam{k}/*"', '"cam{k}/cam.*"'])
def test_side_files_are_no_frames(tmp_path, images):
    record(tmp_path, [named("cam.1", "cam.2")] * 2, images)
    for name in ("cam.1_targets", "cam.cihx", "cam.1.xmp", "Thumbs.db", "._cam.1", "cam.log", "cam.chd"):
        (tmp_path / "cam1" / name).write_bytes(b"CI\x2c\0" if name.endswith("chd") else b"1 2\n\0")
    assert read(tmp_path) == ([(0, 1)], "")
