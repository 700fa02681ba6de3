"""Each kind of plate against the cameras that pictured it, and what a user gets wrong."""

from dataclasses import replace
from functools import cache

import laboratory as lab
import numpy as np
import pytest
import torch
from laboratory import Look, camera, rig, tensor

from torchpiv import Volume
from torchpiv.errors import InputError, QualityWarning
from torchpiv.plates import Pictures, Plate, calibration
from torchpiv.plates.finding import find_grid

SMALL = {"shape": (220, 260)}
remembered_grid = cache(find_grid)


@pytest.fixture(autouse=True)
def each_image_is_searched_once(monkeypatch):
    monkeypatch.setattr(calibration, "find_grid", remembered_grid)


@pytest.fixture(scope="module")
def flat():
    """The second camera is behind the plate and on its side."""
    cameras = [camera(-28, 10, **SMALL), camera(155, -12, 90, **SMALL)]
    return lab.traverse(cameras, (-9, -3, 3, 9), Look(dark=True, specks=6), reach=(4, 3), axes=True)


@pytest.fixture(scope="module")
def stairs():
    return lab.listed(rig(1, **SMALL), Look(specks=12))


@pytest.fixture(scope="module")
def dots():
    return lab.held("dots", poses=5, cameras=[(-28, 10), (27, -12, 180, True)], **SMALL)


def assert_accurate(session, found=None):
    errors = session.errors(found or session.calibrated())
    assert errors["marks"] < 0.05 and errors["cameras"] < 0.05 and errors["found"] > 0.95, errors


def with_image(session, k, position, image):
    images = list(session.pictures[k].images)
    images[position] = image
    return session.changed(k, images=images)


def test_a_flat_grid_on_a_traverse(flat):
    assert_accurate(flat)


def test_a_plate_of_two_levels_needs_no_origin_and_no_step():
    session = lab.two_levels([camera(-28, 10, 200, True), camera(160, 15)], reach=(3, 3))
    found = session.calibrated()
    assert_accurate(session, found)
    assert found[1].notes["step"] == pytest.approx(lab.STEP, abs=0.01)
    wrong = lab.hints(session.cameras[1], -8, np.random.default_rng(0), origin=(10, 0, 0))
    right = lab.hints(session.cameras[0], -8, np.random.default_rng(0))
    with pytest.raises(InputError, match=r"camera 2 does not number .* origin marks, its origin is wrong"):
        session.changed(0, **right).changed(1, **wrong).calibrated()
    with pytest.raises(InputError, match="from the first, but step says 3"):
        replace(session, plate=Plate(10, 2, 3)).calibrated()
    with pytest.raises(InputError, match="add levels = 2"):
        replace(session, plate=Plate(10)).calibrated()


def test_a_listed_target(stairs):
    assert_accurate(stairs)


def test_a_listed_target_is_found_with_no_origin(stairs):
    assert_accurate(stairs.changed(0, origin=None))


def test_a_wrong_origin_on_a_listed_target_is_named(stairs):
    wrong = lab.hints(stairs.cameras[0], 0, np.random.default_rng(0), origin=(0, 10, 0))
    with pytest.raises(InputError, match=r"origin is wrong, as it is at the mark \(0, 10, 0\)"):
        stairs.changed(0, **wrong).calibrated()


def test_rows_that_run_on_beyond_the_list_are_counted_by_the_cameras_square_pixels():
    """One mark more on each deeper level would fit a sheared camera exactly."""
    rows = [(x, y, z) for y, z in ((-30, 12), (-18, 0), (0, -12), (18, 0), (30, 12)) for x in range(-42, 43, 6)]
    true, rng = camera(-15, 10, **SMALL), np.random.default_rng(0)
    image = Look(specks=30)(lab.render_dots(true, true.shape, tensor(rows), 1.2), rng)
    marks = np.array([row for row in rows if abs(row[0]) <= 24], dtype=float)
    pictures = Pictures([image], **lab.hints(true, -12, rng))
    session = lab.Session(Plate(marks=tensor(marks)), [pictures], [true], [[marks]])
    with pytest.warns(QualityWarning, match="fits as well one mark further on"):
        assert session.errors(session.calibrated())["marks"] < 0.1


def test_dots_that_are_held_freely(dots):
    assert_accurate(dots)


def test_a_board_that_moved_between_two_exposures_is_left_out(dots):
    moved = with_image(dots, 1, 2, dots.pictures[1].images[2].roll((7, 4), (0, 1)))
    with pytest.warns(QualityWarning, match="image 3: is left out"):
        assert dots.errors(moved.calibrated())["cameras"] < 0.05


def test_a_checkerboard_that_is_held_freely():
    assert_accurate(lab.held("checkerboard", poses=4, **SMALL))


def test_a_part_of_a_charuco_board_is_numbered_in_a_mirror():
    pytest.importorskip("cv2")
    true = camera(20, -12, 90, True, field=70, aim=(70, -35, 0), **SMALL)
    image = Look(dark=True)(lab.board("charuco")[0](true, tensor(lab.pose())), np.random.default_rng(0))
    grid, pattern = find_grid(image)
    seen = true(tensor(np.pad(lab.PITCH * grid.key(grid.cells), ((0, 0), (0, 1))))).numpy()
    assert pattern == "charuco" and len(seen) > 20 and np.abs(seen - grid.pixels).max() < 0.05


def test_large_dots_are_no_checkerboard_and_lose_the_bias_of_perspective():
    near = camera(-35, 10, window=False, field=70, distance=1.5, **SMALL)
    session = lab.traverse([near], (-3, 3), reach=(2, 2), radius=3.8)
    found = session.calibrated()
    grid, pattern = remembered_grid(session.pictures[0].images[0], 1, None)
    biased = torch.cdist(tensor(grid.pixels), near(tensor(session.marks[0][0]))).amin(1).mean()
    assert pattern == "dots" and biased > 0.1 and session.errors(found)["marks"] < 0.03


def test_a_wrong_origin_in_one_camera_is_named_with_the_right_one(flat):
    wrong = lab.hints(flat.cameras[1], -9, np.random.default_rng(0), True, (10, 0, 0))
    with pytest.raises(InputError, match=r"camera 2 does not number .* origin is wrong") as caught:
        flat.changed(1, **wrong).calibrated()
    told = [float(word) for word in str(caught.value).split("[")[1].split("]")[0].split(",")]
    assert told == pytest.approx(flat.cameras[1](tensor([0, 0, -9])).tolist(), abs=1)


def test_a_wrong_pitch_in_one_image_is_named(flat):
    other = flat.cameras[0]
    image = lab.render_dots(other, other.shape, tensor(flat.marks[0][2] * (1.2, 1.2, 1)), 1.8)
    with pytest.raises(InputError, match=r"image 3: its marks are 1.20 times .* the pitch differs"):
        with_image(flat, 0, 2, Look(dark=True)(image, np.random.default_rng(0))).calibrated()


@pytest.mark.parametrize(
    ("images", "z", "words"),
    [
        ([0, 1, 3], [-9, -3, 3, 9], "3 images but 4 values of z, so a plane is missing"),
        ([0, 1, 3], [-9, -3, 3], "from image 2 to image 3 .* about 12.* z says 6; a plane is missing"),
        ([0, 1, 1, 3], [-9, -3, 3, 9], "same place, so the plane at z = -3 or 3 is missing"),
        ([0, 2, 1, 3], [-9, -3, 3, 9], "out of order"),
        ([0], [-9], "only one plane"),
    ],
)
def test_a_missing_plane_is_named(flat, images, z, words):
    with pytest.raises(InputError, match=words):
        flat.changed(0, images=[flat.pictures[0].images[k] for k in images], z=z).calibrated()


@pytest.mark.parametrize("kind", ["black", "noise", "particles", "tiny"])
def test_an_image_with_no_plate_is_named(flat, scene, kind):
    image = {"black": torch.zeros(90, 90), "noise": torch.rand(90, 90), "tiny": torch.rand(2, 3)}.get(kind)
    with pytest.raises(InputError, match="image 2: no plate is found"):
        with_image(flat, 0, 1, scene.images[0][0] if image is None else image).calibrated()


def test_z_that_only_counts_the_planes_gets_a_warning(flat):
    alone = replace(flat, pictures=flat.pictures[:1]).changed(0, images=flat.pictures[0].images[:2], z=[1, 2])
    with pytest.warns(QualityWarning, match=r"stretch its image .* check that z is in the unit of pitch"):
        alone.calibrated()


def test_a_volume_beyond_the_plate_gets_a_warning(flat):
    with pytest.warns(QualityWarning, match="in Z its marks span -9 to 9, and the volume -40 to 40"):
        flat.calibrated(volume=Volume([-40, -30, -40], [40, 30, 40]))


def test_a_camera_behind_the_plate_that_is_not_told_its_axes_gets_a_warning():
    session = lab.traverse([camera(-28, 10, **SMALL), camera(160, 10, **SMALL)], (-5, 5), reach=(3, 2))
    with pytest.warns(QualityWarning, match="camera 2 comes out as a mirror image"):
        assert [own.notes["mirrored"] for own in session.calibrated()] == [False, True]


def test_one_plane_of_two_levels_needs_a_step_of_the_right_sign():
    session = lab.two_levels([camera(-28, 10, field=90, **SMALL)], (0,), reach=(3, 3), step=lab.STEP)
    assert_accurate(session)
    with pytest.warns(QualityWarning, match="left-handed"):
        replace(session, plate=Plate(10, 2, -lab.STEP)).calibrated()
    with pytest.raises(InputError, match="give step"):
        replace(session, plate=Plate(10, 2)).calibrated()


def test_a_second_level_whose_height_does_not_show_is_left_out(monkeypatch):
    monkeypatch.setattr(lab, "STEP", 0.0)
    session = lab.two_levels([camera(-28, 10, field=90, **SMALL)], reach=(3, 3))
    with pytest.warns(QualityWarning, match="it is left out"):
        found = session.calibrated()
    assert not (found[0].points[:, :2] % 10).any() and session.errors(found)["cameras"] < 0.05


def test_a_rendered_dot_has_its_area_and_its_centre():
    """The pictures above are only as true as this."""
    true = lab.PinholeCamera(tensor([[400, 0, 20.3], [0, 400, 14.6], [0, 0, 1]]), torch.eye(3), tensor([0, 0, 100]))
    image = lab.render_dots(true, (32, 40), tensor([[0.5, 0.2, 0]]), 1.5).double()
    centre = [float((image.sum(axis) * torch.arange(image.shape[1 - axis])).sum() / image.sum()) for axis in (0, 1)]
    assert centre == pytest.approx([22.3, 15.4], abs=0.003) and image.sum() == pytest.approx(np.pi * 36, rel=0.003)
