"""Image formats whose pixels or pages are not simply what the file stores."""

import struct
import sys

import av
import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from helpers import replace_in, summary_of
from PIL import Image

from torchpiv import InputError, load_experiment
from torchpiv.errors import QualityWarning
from torchpiv.io import read_image
from torchpiv.io.images.files import count_pages

FILM = np.random.default_rng(0).integers(0, 250, (5, 16, 32))


def pages(path):
    return np.stack([read_image(path, page) for page in range(count_pages(path))])


def write_cine(path, film, packed=False, mosaic=False, flipped=False, times=None):
    """A Phantom film with only the fields that matter here."""
    count, rows, columns = film.shape
    setup = bytearray(1000)
    struct.pack_into("<H", setup, 142, len(setup))
    struct.pack_into("<i", setup, 760, flipped)
    stamps = [round(t * 2**32) for t in (np.arange(count) / 1000 if times is None else times)]
    block = struct.pack(f"<IHH{count}Q", 8 + 8 * count, 1002, 0, *stamps)
    offsets = 44 + 40 + len(setup) + len(block)
    head = struct.pack("<2s3HiIiI3IQ", b"CI", 44, 2 * mosaic, 1, 0, count, 0, count, 44, 84, offsets, 0)
    bitmap = struct.pack("<I2i2HI20x", 40, columns, rows, 1, 16, 256 * packed)
    images = [
        np.packbits(image.reshape(-1, 1) >> np.arange(9, -1, -1) & 1) if packed else image[::-1].astype("<u2")
        for image in film
    ]
    records = [struct.pack("<2I", 8, image.nbytes) + image.tobytes() for image in images]
    places = struct.pack(f"<{count}q", *(offsets + 8 * count + k * len(records[0]) for k in range(count)))
    path.write_bytes(head + bitmap + setup + block + places + b"".join(records))


def write_mraw(path, film, bits):
    count, rows, columns = film.shape
    samples = (
        np.packbits(film.reshape(-1, 1) >> np.arange(11, -1, -1) & 1) if bits == 12 else film.astype(f"<u{bits // 8}")
    )
    path.write_bytes(samples.tobytes())
    keys = {"Record Rate(fps)": 500, "Total Frame": count, "Original Total Frame": count, "Image Width": columns}
    keys |= {"Image Height": rows, "Color Bit": bits, "File Format": "MRaw", "EffectiveBit Depth": bits}
    keys |= {"EffectiveBit Side": "Lower"}
    path.with_suffix(".cih").write_text(
        "#Camera Information Header\n" + "".join(f"{k} : {v}\n" for k, v in keys.items()) + "\n"
    )


def write_video(path, film, codec, layout, **options):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 25, options=options)
        stream.height, stream.width, stream.pix_fmt = *film.shape[1:], layout
        for image in film:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(image.astype("u1"), "gray")))
        container.mux(stream.encode())


def test_an_imagej_stack_behind_one_directory(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FILM.astype("u2"), imagej=True, truncate=True)
    assert np.array_equal(pages(tmp_path / "a.tif"), FILM)


@pytest.mark.parametrize("marked", [0, 1])
def test_thumbnails_are_no_frames(tmp_path, marked):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for image in FILM.astype("u1"):
            file.write(image[::4, ::4], subfiletype=marked, metadata=None)
            file.write(image, metadata=None)
    assert np.array_equal(pages(tmp_path / "a.tif"), FILM)


def test_min_is_white(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", (255 - FILM[0]).astype("u1"), photometric="miniswhite")
    assert np.array_equal(read_image(tmp_path / "a.tif"), FILM[0])
    assert np.array_equal(Image.open(tmp_path / "a.tif"), FILM[0])


def test_a_colour_png_keeps_16_bits(tmp_path):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.dstack([FILM[0] * 7] * 3).astype("u2")))
    assert np.array_equal(read_image(tmp_path / "a.png"), FILM[0] * 7)


def test_a_packed_cine_is_made_linear(tmp_path):
    light = FILM / 250
    codes = np.rint(64 + 950 * np.where(light < 0.018, 4.5 * light, 1.099 * light**0.45 - 0.099)).astype(int)
    write_cine(tmp_path / "a.cine", codes, packed=True)
    np.testing.assert_allclose(pages(tmp_path / "a.cine"), 64 + 4000 * light, atol=5)


def test_a_raw_colour_cine_shows_no_mosaic(tmp_path):
    write_cine(tmp_path / "a.cine", np.tile([[100, 400], [400, 300]], (1, 8, 8)), mosaic=True)
    assert (read_image(tmp_path / "a.cine") == 300).all()


def test_a_cine_is_flipped_as_its_header_asks(tmp_path):
    write_cine(tmp_path / "a.cine", FILM, flipped=True)
    assert np.array_equal(pages(tmp_path / "a.cine"), FILM[:, ::-1])
    assert np.array_equal(read_image(tmp_path / "a.cine", turned=False), FILM[0])


def test_the_real_cine_is_as_ffmpeg_shows_it(real):
    with av.open(str(path := real / "formats/cine_781.cine")) as container:
        shown = np.stack([frame.to_ndarray() for frame in container.decode()])
    assert np.array_equal(pages(path), shown >> 4)  # it stretches the 12 bits to 16


def as_films(scene, recording, write, suffix):
    for k in range(4):
        film = np.stack([images[k].numpy() for images in scene.images])
        write(recording.parent / f"cam{k + 1}{suffix}", np.rint(film * 1000 / film.max()).clip(0).astype(int))
        replace_in(recording, f"cam{k + 1}/*.tif", f"cam{k + 1}{suffix}")


def test_time_stamps_show_a_gap_and_a_wrong_dt(scene, recording):
    as_films(scene, recording, lambda path, _: write_cine(path, FILM, times=[0, 0.1, 0.2, 0.4, 0.5]), ".cine")
    with pytest.warns(QualityWarning) as caught:
        found = load_experiment(recording)
    assert found.pairs(range(5)) == [(0, 1), (1, 2), (3, 4)]
    assert "gaps" in str(caught[0].message) and "are 0.1 seconds apart" in str(caught[1].message)


@pytest.mark.slow
@pytest.mark.parametrize("upright", [False, True])
def test_the_calibration_decides_whether_a_flip_applies(cli, scene, recording, tmp_path, upright):
    def write(path, film):
        write_cine(path, film if upright else film[:, ::-1], flipped=True, times=[0, 1])

    as_films(scene, recording, write, ".cine")
    status, log = cli("run", recording, "--out", tmp_path / "out", "--quiet")
    assert status == 0 and ("turned = false" in log) == upright and ("warning" in log) == upright
    assert summary_of(tmp_path / "out")["frames"]["0000"]["particles"] > 0.97 * len(scene.particles[0])


@pytest.mark.slow
def test_images_that_are_upside_down_end_without_a_traceback(cli, recording, tmp_path):
    for path in recording.parent.glob("cam?/*.tif"):
        tifffile.imwrite(path, tifffile.imread(path)[::-1])
    status, log = cli("run", recording, "--out", tmp_path / "out", "--quiet")
    assert status in (0, 2) and "warning" in log


@pytest.mark.filterwarnings("ignore:Not 12bit")
@pytest.mark.parametrize("bits", [8, 12, 16])
def test_mraw_agrees_with_pymraw(tmp_path, bits):
    write_mraw(tmp_path / "a.mraw", film := FILM * (1 if bits == 8 else 16), bits)
    assert np.array_equal(pages(tmp_path / "a.mraw"), film) and np.array_equal(pages(tmp_path / "a.cih"), film)
    if bits != 12:  # for which it compiles a kernel
        assert np.array_equal(pytest.importorskip("pyMRAW").load_video(str(tmp_path / "a.cih"))[0], film)


@pytest.mark.parametrize(
    ("name", "codec", "layout", "options"),
    [
        ("a.avi", "rawvideo", "gray", {}),
        ("a %d.avi", "ffv1", "gray", {}),
        ("a.mp4", "libx264", "yuv420p", {"g": "7", "bf": "2", "crf": "4"}),
        ("a.avi", "libx264", "yuv420p", {"g": "7", "bf": "2", "crf": "4"}),
    ],
)
def test_any_frame_of_a_video(tmp_path, name, codec, layout, options):
    film = np.arange(20)[:, None, None] * 10 + FILM[:1] // 8
    write_video(tmp_path / name, film, codec, layout, **options)
    assert np.abs(pages(tmp_path / name) - film).mean((1, 2)).max() <= (2 if options else 0)


def test_a_davis_set_of_double_frames(real, recording):
    lvpyio = pytest.importorskip("lvpyio")
    buffer = lvpyio.read_buffer(str(real / "formats/1camera.im7"))
    lvpyio.write_set([buffer, buffer], str(recording.parent / "film.set"))
    for k in range(4):
        replace_in(recording, f"cam{k + 1}/*.tif", "film.set" if k else "film")
    with pytest.warns(QualityWarning, match="double frames"):
        found = load_experiment(recording)
    assert found.pairs(range(len(found))) == [(0, 1), (2, 3)]
    torch.testing.assert_close(found.image(0, 3), read_image(real / "formats/1camera.im7", 1), equal_nan=True)


def test_a_film_that_cannot_be_read_is_named(scene, recording):
    as_films(scene, recording, lambda path, _: path.write_bytes(b"RIFF\0\0\0\0AVI " + bytes(200)), ".avi")
    with pytest.raises(InputError, match=r"cam1\.avi: cannot be read"):
        load_experiment(recording)


@pytest.mark.parametrize(("platform", "advice"), [("darwin", "export the images from DaVis"), ("linux", r"\[davis\]")])
def test_without_lvpyio_the_advice_suits_the_system(tmp_path, monkeypatch, platform, advice):
    (tmp_path / "a.im7").write_bytes(bytes(300))
    monkeypatch.setitem(sys.modules, "lvpyio", None)
    monkeypatch.setattr(sys, "platform", platform)
    with pytest.raises(InputError, match=advice):
        read_image(tmp_path / "a.im7")


@pytest.mark.parametrize("suffix", [".jpg", ".cine", ".mraw", ".avi"])
def test_init_finds_jpeg_and_films(cli, scene, recording, suffix):
    def write(path, film):
        if suffix == ".jpg":
            for frame, image in enumerate(film):
                Image.fromarray((image // 4).astype("u1")).save(path.with_suffix("") / f"{frame}.jpg")
        elif suffix == ".avi":
            write_video(path, film // 4, "ffv1", "gray")
        else:
            write_cine(path, film) if suffix == ".cine" else write_mraw(path, film, 16)

    as_films(scene, recording, write, suffix)
    for path in recording.parent.glob("cam?/*.tif"):
        path.unlink()
    assert cli("init", recording.parent, "--overwrite")[0] == 0
    found = load_experiment(recording)
    assert len(found) == 2 and [found.file(k, 1).suffix for k in range(4)] == [suffix] * 4
    assert found.dt == pytest.approx({".cine": 0.001, ".mraw": 0.002}.get(suffix, 1), rel=1e-4)
