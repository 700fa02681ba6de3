import math
import pickle

import numpy as np
import pytest
import torch
from helpers import F64, cloud, tensor
from shapes import ball, box, box_distance, hull

from torchpiv import Volume
from torchpiv.errors import InputError, QualityWarning
from torchpiv.walls import Mesh, Plane, Walls

CUBE = Volume([0, 0, 0], [1, 1, 1])
LOW, HIGH = (0.2, 0.3, 0.25), (0.7, 0.6, 0.8)
SHEET = tensor(
    [[[0.2, 0.2, 0.5], [0.8, 0.2, 0.5], [0.8, 0.8, 0.5]], [[0.2, 0.2, 0.5], [0.8, 0.8, 0.5], [0.2, 0.8, 0.5]]]
)


def area_of(triangles):
    a, b, c = triangles.unbind(1)
    return float(torch.linalg.cross(b - a, c - a).norm(dim=1).sum() / 2)


def areas(walls, spacing=0.1):
    return [float(surface.areas.sum()) for surface in walls.surfaces(CUBE, spacing)]


def brute_force(points, triangles):
    """The least of the distances to each triangle's edges and, where the foot lies within it, to its plane."""
    starts, edges = triangles.flatten(0, 1), (triangles.roll(1, 1) - triangles).flatten(0, 1)
    along = (((points[:, None] - starts) * edges).sum(2) / edges.square().sum(1)).clamp(0, 1)
    to_edges = (starts + along[..., None] * edges - points[:, None]).norm(dim=2).amin(1)
    spans, offsets = (triangles[:, 1:] - triangles[:, :1]).mT, (points[:, None] - triangles[:, 0])[..., None]
    weights = torch.linalg.pinv(spans) @ offsets
    inside = (weights >= 0).all(2) & (weights.sum(2) <= 1)
    return torch.where(inside, (spans @ weights - offsets).norm(dim=2), math.inf).amin((1, 2)).minimum(to_edges)


@pytest.mark.parametrize("stretch", [(1, 1, 1), (1, 1, 0.01), (1, 0.02, 0.02)])
@pytest.mark.parametrize("corners", [4, 60])
def test_distance_equals_brute_force_even_at_knife_edges_and_needles(stretch, corners):
    triangles = hull(torch.randn(corners, 3, dtype=F64) * tensor(stretch))
    points = torch.randn(1500, 3, dtype=F64) * torch.cat([tensor([stretch] * 750), tensor([[2] * 3] * 750)])
    a, b, c = triangles.unbind(1)
    normals = torch.linalg.cross(b - a, c - a)
    normals *= ((a - triangles.mean((0, 1))) * normals).sum(1, keepdim=True).sign()
    sign = ((points[:, None] - a) * normals).sum(2).amax(1).sign()
    torch.testing.assert_close(Walls([Mesh(triangles)]).distance(points), sign * brute_force(points, triangles))


def test_repeated_collapsed_and_rounded_triangles_do_no_harm():
    triangles = box(LOW, HIGH)
    a, b, c = triangles[0]
    middle = (a + b) / 2  # a vertex on its neighbour's edge, and the sliver that closes the gap
    split = torch.stack(
        [torch.stack(corners) for corners in ((a, middle, c), (middle, b, c), (a, b, middle), (a, a, b))]
    )
    soup = torch.cat([split, triangles[1:], triangles[3:6].flip(1)])
    walls, points = Walls([Mesh(soup + 1e-8 * torch.randn_like(soup))]), cloud(3000)
    torch.testing.assert_close(walls.distance(points), box_distance(points, LOW, HIGH), atol=1e-6, rtol=0)
    assert areas(walls) == pytest.approx([area_of(triangles)])


def test_many_points_are_exact_near_the_surface_and_close_elsewhere():
    nodes = CUBE.nodes((60, 50, 55))
    found, true = Walls([Mesh(box(LOW, HIGH))]).distance(nodes), box_distance(nodes, LOW, HIGH)
    errors = (found - true).abs()
    assert errors[true.abs() < 3 / 55].max() < 1e-12 and 0 < errors.max() < 2 / 55


def test_overlapping_bodies_are_their_union():
    boxes = ((0.1, 0.1, 0.1), (0.6, 0.6, 0.6)), ((0.4, 0.4, 0.4), (0.9, 0.9, 0.9))
    walls, points = Walls([Mesh(torch.cat([box(*corners) for corners in boxes]))]), cloud(3000)
    torch.testing.assert_close(walls.distance(points), torch.minimum(*(box_distance(points, *c) for c in boxes)))
    assert areas(walls) == pytest.approx([2 * (6 * 0.25 - 3 * 0.04)], rel=2e-3)


@pytest.mark.parametrize("thick", [False, True])
def test_tracers_tell_a_container_from_the_body_in_it(thick):
    shells = [box((0, 0, 0), (1, 1, 1)), box(LOW, HIGH), *[box((-1, -1, -1), (2, 2, 2))] * thick]
    points = cloud(4000)
    true = box_distance(points, LOW, HIGH).minimum(-box_distance(points, (0, 0, 0), (1, 1, 1)))
    walls = Walls([Mesh(torch.cat(shells))]).facing(points[true > 0])
    torch.testing.assert_close(pickle.loads(pickle.dumps(walls)).distance(points), true)
    assert areas(walls) == pytest.approx([6 + area_of(shells[1])])


def test_a_sheet_is_wetted_on_the_sides_that_have_tracers():
    points, probes = cloud(4000), tensor([[0.5, 0.5, 0.4], [0.5, 0.5, 0.7]])
    for tracers, distances, area in ((points[points[:, 2] < 0.5], [0.1, -0.2], 0.36), (points, [0.1, 0.2], 0.72)):
        walls = Walls([Mesh(SHEET)]).facing(tracers)
        assert walls.distance(probes).tolist() == pytest.approx(distances) and areas(walls) == pytest.approx([area])


def test_a_plane_turns_to_the_tracers_and_warns_of_those_behind_it():
    with pytest.warns(QualityWarning, match="20.0% of the particles lie behind the wall lid"):
        walls = Walls([Plane([0, 0, 0.8], [0, 0, 5], "lid")]).facing(CUBE.nodes((5, 5, 10)).view(-1, 3))
    assert walls.distance(torch.zeros(2, 1, 3)).flatten().tolist() == pytest.approx([0.8, 0.8])


def test_planes_on_the_faces_count_and_hide_each_other():
    faces = [Plane(end * torch.ones(3), (1 - 2 * end) * normal) for end in (0, 1) for normal in torch.eye(3)]
    surfaces = Walls(faces).surfaces(CUBE, 0.1)
    for face, (points, normals, patches) in zip(faces, surfaces, strict=True):
        torch.testing.assert_close(patches, torch.full((100,), 0.01, dtype=F64))
        assert face.distance(points).abs().max() < 1e-12 and (normals - face.normal).abs().max() < 1e-9
    slope, far = Plane([0.5, 0, 0], [-1, 0, 1]), Plane([0, 0, -1], [0, 0, 1])
    assert areas(Walls([faces[2], slope, far])) == pytest.approx([0.5, 0.5**0.5, 0], abs=1e-4)


def test_a_body_on_the_floor_hides_both_where_they_touch():
    walls = Walls([Plane([0, 0, 0], [0, 0, 1]), Mesh(box((0.23, 0.31, 0), (0.73, 0.61, 0.4)))])
    assert areas(walls) == pytest.approx([1 - 0.15, 0.15 + 1.6 * 0.4], rel=0.015)


@pytest.mark.parametrize(("count", "spacing"), [(12, 0.03), (4000, 0.08)])
def test_patches_are_even_and_add_up_whether_the_mesh_is_coarse_or_fine(count, spacing, device):
    triangles = ball(0.3, (0.47, 0.52, 0.5), count)
    walls = Walls([Mesh(triangles)]).to(device)
    ((points, normals, patches),) = walls.surfaces(CUBE.to(device), spacing)
    assert float(patches.sum()) == pytest.approx(area_of(triangles), rel=1e-9)
    assert (patches @ normals).norm() < 1e-12 and (normals.norm(dim=1) - 1).abs().max() < 1e-12
    assert walls.distance(points).abs().max() < 1e-12
    assert walls.distance(points + 0.01 * normals).min() > 0.01 * math.cos(math.pi / 4)  # a patch may span an edge
    low, high = np.quantile(patches.cpu() / spacing**2, [0.03, 1])
    assert low > 0.3 and high < 2.5
    a, b, c = (triangles - triangles.mean((0, 1))).unbind(1)
    enclosed = float((a * torch.linalg.cross(b, c)).sum(1).abs().sum() / 6)
    assert float(patches @ (points * normals).sum(1) / 3) == pytest.approx(enclosed, rel=0.01)


def test_only_what_lies_in_the_volume_counts():
    assert areas(Walls([Mesh(box((0.4, 0.4, -5), (0.6, 0.7, 5)))])) == pytest.approx([1.0])


def test_names_differ():
    floor = Plane([0, 0, 0], [0, 0, 1])
    assert Walls([floor, Mesh(SHEET, "fin"), Mesh(SHEET, "fin")]).names == ["plane_1", "fin", "fin_3"]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Plane([0, 0, 0], [0, 0, 0]), "normal is 0"),
        (lambda: Mesh(torch.zeros(0, 3, 3)), "no triangle with an area"),
        (lambda: Mesh(tensor([[[0, 0, 0], [1, 1, 1], [2, 2, 2]]])), "no triangle with an area"),
        (lambda: Mesh(SHEET[0]), "must have shape"),
        (lambda: Walls([]), "one or more"),
        (lambda: Walls([Mesh(SHEET)]).distance(tensor([[0, 0, math.nan]])), "NaN"),
        (lambda: Walls([Mesh(SHEET)]).surfaces(CUBE, 0), "spacing"),
    ],
)
def test_bad_geometry_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
