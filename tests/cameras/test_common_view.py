"""The volume of an experiment that gives none."""

import math
import re

import pytest
import torch
from helpers import cloud, replace_in, tensor

from torchpiv import InputError, load_experiment
from torchpiv.cameras import MatrixCamera, PinholeCamera, PolynomialCamera, RefractedCamera, Rig
from torchpiv.cameras.common_view import common_view

SHAPE = (400, 600)


def pinhole(degrees, target=(0, 0, 0), distance=500.0, distortion=None):
    """A camera that is turned about y and looks at `target`."""
    c, s = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    rotation = tensor([[c, 0, s], [0, 1, 0], [-s, 0, c]])
    intrinsics = tensor([[3000, 0, 299.5], [0, 3000, 199.5], [0, 0, 1]])
    return PinholeCamera(intrinsics, rotation, tensor([0, 0, distance]) - rotation @ tensor(target), distortion)


def refracted(degrees):
    camera = pinhole(degrees)
    centre = -camera.rotation.T @ camera.translation
    window = tensor([0, 0, 150]) * centre[2].sign()
    return RefractedCamera(camera, centre, window, window, tensor([10]), tensor([1.33, 1.5, 1]))


def checked_box(cameras):
    """The box, which a rig accepts without a warning."""
    return Rig(cameras, common_view(cameras, [SHAPE] * len(cameras)), [SHAPE] * len(cameras)).volume


def test_the_box_reaches_the_corners_of_a_slanted_region():
    # Each sees |x +- z| / sqrt(2) < 30 and |y + x / 2| < 20, so y reaches 41.2, but only 20 above the middle.
    k = 10 / math.sqrt(2)
    cameras = [MatrixCamera(tensor([[k, 0, s * k, 299.5], [5, 10, 0, 199.5], [0, 0, 0, 1]])) for s in (1, -1)]
    points = (cloud(100_000) - 0.5) * 90
    x, y, z = points.T
    inside = points[(x.abs() + z.abs() < 30 * math.sqrt(2)) & ((y + x / 2).abs() < 20)]
    box = checked_box(cameras)
    assert box.max[1] > 20 and box.contains(inside).double().mean() > 0.8 and box.size.max() < 92


@pytest.mark.parametrize(
    ("cameras", "target"),
    [
        ([pinhole(a) for a in (-40, -15, 15, 40)], (0, 0, 0)),
        ([pinhole(a, (3000, -200, 800)) for a in (-30, 0, 30)], (3000, -200, 800)),
        ([pinhole(a, (0, 0, 500)) for a in (0, 25, 50)], (0, 0, 500)),  # the origin is in a camera
        ([pinhole(a, distortion=tensor([-2, 0, 0, 0])) for a in (-30, 30, 90)], (0, 0, 0)),
        ([refracted(a) for a in (-25, 25, 155, 205)], (0, 0, 0)),
    ],
)
def test_the_box_holds_what_all_cameras_see(cameras, target):
    points = (cloud(60_000) - 0.5) * tensor([200, 120, 400]) + tensor(target)
    seen = [((camera(points) - tensor([299.5, 199.5])).abs() < tensor([300, 200])).all(1) for camera in cameras]
    inside, box = points[torch.stack(seen).all(0)], checked_box(cameras)
    assert box.contains(inside).double().mean() > 0.97
    assert (box.size < 2.5 * (inside.amax(0) - inside.amin(0))).all()


@pytest.mark.parametrize("angles", [(-2, 2), (0, 177)])
def test_a_region_without_end_is_capped_in_front_of_the_cameras(angles):
    box = checked_box([pinhole(angle) for angle in angles])
    assert box.contains(tensor([[40, 25, 90], [-40, -25, -90]])).all()
    assert box.min[2] > -200 and box.max[2] < 200  # 1.5 diagonals of 100 x 67


def polynomials(slant, cubic=0.0, curve=0.0):
    powers = torch.tensor([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 3, 0], [0, 0, 2]])
    terms = [[[299.5, 10, 0, s, 0, curve], [199.5, 0, 10, 0, cubic, 0]] for s in (-slant, slant)]
    return [PolynomialCamera(powers, tensor(rows)) for rows in terms]


def test_a_polynomial_is_not_followed_round_its_fold():
    box = checked_box(polynomials(5, cubic=-1 / 120))  # the row turns back at y = 20, still on the sensor
    assert box.contains(tensor([[20, 13, 20], [-20, -13, -20]])).all() and box.min[1] > -20 and box.max[1] < 20


def test_a_polynomial_is_not_followed_where_its_rays_bend():
    box = checked_box(polynomials(1, curve=0.01))  # by 16 pixels at z = 40
    assert 40 < box.max[2] < 50 and -50 < box.min[2] < -40


def test_cameras_that_look_past_each_other_are_refused():
    with pytest.raises(InputError, match="no region in common"):
        common_view([pinhole(-30), pinhole(30, (0, 500, 0))], [SHAPE] * 2)


@pytest.mark.parametrize(("table", "unit"), [("", ""), ('[volume]\nunit = "cm"\n', "cm")])
def test_an_experiment_needs_no_volume(scene, recording, table, unit):
    assert load_experiment(recording).volume_given
    recording.write_text(table + re.sub(r"(?s).*(?=\[timing)", "", recording.read_text()))
    found = load_experiment(recording)
    assert not found.volume_given and found.volume.unit == unit
    assert found.volume.contains(scene.volume.nodes((2, 2, 2))).all()


def test_one_corner_alone_is_refused(recording):
    replace_in(recording, "max =", "# max =")
    with pytest.raises(InputError, match="give both, or neither"):
        load_experiment(recording)
