import json

import numpy as np
import pytest
import torch
import xarray
from helpers import cloud, replace_in, summary_of, tensor
from shapes import ball, binary_stl, box

from torchpiv import (
    InputError,
    Particles,
    QualityWarning,
    Settings,
    Volume,
    estimate_flow,
    measure,
    read_flow,
    use_backend,
    write_particles,
)
from torchpiv.core import Pairs
from torchpiv.flow import DescriptorSettings, Prior, splat
from torchpiv.flow.field.fitting import fit_displacements
from torchpiv.flow.field.likelihood import PriorSearch
from torchpiv.flow.field.no_slip import wall_layers
from torchpiv.synthetic import make_scene
from torchpiv.walls import Mesh, Plane, Walls

CUBE = Volume([0, 0, 0], [1, 1, 1])


def stokes(points, radius=0.25):
    r, stream = points - 0.5, tensor([0.02, 0, 0])
    s = radius / r.norm(dim=1, keepdim=True)
    return stream * (1 - 0.75 * s - 0.25 * s**3) - 0.75 * (r @ stream)[:, None] * r * (s**3 - s**5) / radius**2


def suction_layer(points, thickness=0.03):
    return tensor([0.02, 0.01, 0]) * (1 - torch.exp(-points[:, 2:] / thickness))


def frames(points, steps):
    return [Particles(points + t * steps + 2e-4 * torch.randn_like(points)) for t in (-0.5, 0.5)]


def assert_still(field, solid):
    assert solid.any() and not field.velocity[solid].any() and not field.support[solid].any()
    assert field.support[~solid].double().mean() > 0.5 and field.velocity[~solid].norm(dim=1).median() > 0


@pytest.mark.slow
def test_a_sphere_in_stokes_flow_gains_from_no_slip_and_ignores_ghosts_within():
    points, probes = (p[(p - 0.5).norm(dim=1) > 0.25] for p in (cloud(1500), cloud(20000)))
    probes, ghosts = probes[(probes - 0.5).norm(dim=1) < 0.29], 0.45 + cloud(8, 0.1)
    walls, pair = Walls([Mesh(ball(0.25, (0.5, 0.5, 0.5), 2000))]), frames(points, stokes(points))
    free = estimate_flow(*pair, 1, CUBE).field
    with pytest.warns(QualityWarning, match="behind the wall mesh_1"):
        bound = estimate_flow(*(frame.joined(Particles(ghosts)) for frame in pair), 1, CUBE, walls=walls)
    errors = [(field.at(probes) - stokes(probes)).norm(dim=1).mean() / 0.02 for field in (free, bound.field)]
    assert errors[1] < 0.02 and errors[1] < errors[0] / 2
    assert_still(bound.field, walls.distance(CUBE.nodes(bound.field.shape)) < 0)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_each_wall_gets_its_own_thickness(backend):
    walls, points = (
        Walls([Plane([0, 0, 0], [0, 0, 1]), Plane([0, 0, 1], [0, 0, -1])]),
        cloud(50 if backend == "torch" else 600),
    )
    spacing = len(points) ** (-1 / 3)
    true = [0.2 * spacing, 0.8 * spacing]
    steps = tensor([1, 0.5, 0]) * torch.tanh(points[:, 2:] / true[0]) * torch.tanh((1 - points[:, 2:]) / true[1])
    pairs = Pairs(*[torch.arange(len(points))] * 2, points, steps)
    with torch.device("meta"), use_backend(backend):
        layers = wall_layers(walls, Prior(0.3, (0.1, 1.0), (1e-3,) * 3), pairs, spacing)
        assert layers.factor(pairs.positions * pairs.positions.new_tensor([1, 1, 0])).max() == 0
    assert layers.thicknesses == pytest.approx(true, rel=0.25)


@pytest.mark.slow
def test_the_flow_command_records_its_walls_and_resumes_only_with_them(cli, tmp_path):
    points = cloud(800) - tensor([0.5, 0.5, 0])
    for name, frame in zip("ab", frames(points, suction_layer(points)), strict=True):
        write_particles(tmp_path / f"{name}.csv", frame)
    command = "flow", tmp_path / "a.csv", tmp_path / "b.csv", "--dt", 1, "--quiet", "--out", tmp_path / "out"
    wall = "--wall", "-1,-1,0:0,0,-1"
    assert cli(*command, *wall) == (0, "")
    field, probes = read_flow(tmp_path / "out/flow_0000.nc"), (cloud(500) - tensor([0.5, 0.5, 0])) * tensor([1, 1, 0.1])
    assert (field.at(probes) - suction_layer(probes)).norm(dim=1).mean() < 0.001
    with xarray.open_dataset(tmp_path / "out/flow_0000.nc") as data:
        recorded = json.loads(data.attrs["settings"])["walls"]
    assert recorded == summary_of(tmp_path / "out")["settings"]["walls"]
    assert recorded == {"plane_1": {"point": [-1, -1, 0], "normal": [0, 0, -1]}}
    assert [cli(*command, *other)[0] for other in (wall, (), ("--wall", "z=-0.01"))] == [0, 2, 2]
    (tmp_path / "body.stl").write_bytes(binary_stl(box((100, 100, 100), (200, 200, 200))))
    status, log = cli(*command[:-1], tmp_path / "other", "--stl", tmp_path / "body.stl")
    assert status == 2 and "misses the volume" in log


def test_without_walls_the_record_of_the_settings_has_none():
    assert list(Settings().with_walls(None).updated({"walls": {}}).describe()) == ["images", "particles", "flow"]
    with pytest.raises(InputError, match="walls must be a Walls"):
        Settings(walls=[Plane([0, 0, 0], [0, 0, 1])])


def test_walls_that_leave_no_fluid_are_refused():
    points = cloud(200)
    slabs = Walls([Mesh(box((-1, -1, z - 0.2), (2, 2, z + 0.2))) for z in (0.1, 0.5, 0.9)])
    with pytest.warns(QualityWarning, match="behind the wall"), pytest.raises(InputError, match="almost no paired"):
        estimate_flow(Particles(points), Particles(points + 0.01), walls=slabs)


@pytest.fixture(scope="module")
def film():
    return make_scene((64, 64, 48), 0.02, frames=3, velocity=lambda p: 0 * p + tensor([1, 0.5, 0]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*behind the wall")
@pytest.mark.parametrize("options", [(), ("--frames", ":2")], ids=["film", "pair"])
def test_run_takes_walls_from_its_file_and_its_options(cli, film, tmp_path, options):
    (tmp_path / "Body.stl").write_bytes(binary_stl(box((0, 0, 0), (0.011, 0.011, 0.011))))
    replace_in(film.save(tmp_path), "[timing]", '[walls]\nstl = ["body.stl"]\nscale = 1000\n\n[timing]')
    status, log = cli("run", tmp_path, "--out", tmp_path / "out", "--wall", "z=15", "--quiet", *options)
    assert status == 0 and "behind the wall z=15" in log
    assert list(summary_of(tmp_path / "out")["settings"]["walls"]) == ["Body", "z=15"]
    field = read_flow(tmp_path / "out/flow_0000.nc")
    nodes = field.volume.nodes(field.shape)
    solid = (nodes[..., 2] > 15.001) | ((nodes > 0.001) & (nodes < 10.999)).all(3)
    assert_still(field, solid)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*behind the wall")
def test_other_methods_report_nothing_in_a_solid(cli, film, tmp_path):
    lid, method = Walls([Plane([0, 0, 15], [0, 0, 1])]), DescriptorSettings(voxel=1, levels=1, warps=2)
    fields = [
        estimate_flow(*film.particles[:2], 1, film.volume, method, walls=lid).field,
        measure(*film.images[:2], film.cameras, film.volume, 1, Settings(flow=method, walls=lid)).field,
    ]
    for name, frame in zip("ab", film.particles, strict=False):
        np.save(tmp_path / f"{name}.npy", splat(frame, film.volume, 1))
    options = "--method", "dense", "--set", "flow.levels=1", "--wall", "z=39", "--dt", 1, "--out", tmp_path / "out"
    assert cli("flow", tmp_path / "a.npy", tmp_path / "b.npy", *options)[0] == 0
    for field in (*fields, read_flow(tmp_path / "out/flow_0000.nc")):
        assert_still(field, field.volume.nodes(field.shape)[..., 2] - field.volume.min[2] > 39)


@pytest.mark.slow
def test_a_smooth_flow_with_almost_exact_pairs_is_not_left_half_fitted():
    points, probes = (p[(p - 0.5).norm(dim=1) > 0.25] for p in (cloud(12000), cloud(2000)))
    steps = stokes(points) + 2e-5 * torch.randn_like(points)
    found = fit_displacements(PriorSearch()(points, steps, 500, 10), points, steps, probes)
    assert (found - stokes(probes)).norm(dim=1).mean() < 0.02 * stokes(probes).norm(dim=1).mean()
