"""From tracks to fluid files: the job, its folder, its messages and its exports."""

import json
import shutil
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import pyvista
import torch
import xarray
from distributed import LocalCluster
from helpers import summary_of, tensor
from scipy.io import loadmat
from torch.nn.functional import pad

from torchpiv import QualityWarning, Volume, load_experiment, run, track
from torchpiv.cli import main
from torchpiv.core import Event, FluidField, Loads
from torchpiv.fluid import FluidSettings
from torchpiv.io import export, read_fluid
from torchpiv.io.tables import read_table
from torchpiv.pipeline import assimilate
from torchpiv.pipeline.campaign import fluid_tasks
from torchpiv.pipeline.campaign.extent import bounding_box, up_to
from torchpiv.pipeline.campaign.track_sources import open_source
from torchpiv.synthetic import make_scene
from torchpiv.walls import Plane, Walls

FRAMES, DT, VISCOSITY, DENSITY = 6, 0.01, 2.0, 998.0
SHEAR, GRAVITY = 5.0, 300.0  # 1/s, and mm/s^2
QUICK = FluidSettings(grid_step=1.25, window=3, margin=1, iterations=15, dynamics=0)
COARSE = FluidSettings(grid_step=12, window=3, margin=1, iterations=10, dynamics=0)
SETS = [f"--set=fluid.{key}={value}" for key, value in vars(QUICK).items() if value is not None]


class Stop(Exception):
    pass


def couette(frames=FRAMES, tracers=400, seed=0):
    """Rows of track, frame, position and force: u = SHEAR z above a floor at z = 0, under gravity."""
    start = np.random.default_rng(seed).uniform([0, 0, 0.1], [10, 10, 6], (tracers, 3))
    rows = [
        [number, frame, x + SHEAR * z * DT * frame, y, z, 0, 0, -GRAVITY]
        for frame in range(frames)
        for number, (x, y, z) in enumerate(start)
    ]
    return np.array(rows)


def save(path, rows):
    header = ",".join(["track", "frame", "x", "y", "z", "fx", "fy", "fz"][: rows.shape[1]])
    np.savetxt(path, rows, "%.9g", ",", header=header, comments="")
    return path


class LinearFit:
    """Stands in for the solver where only the books are tested: each frame's least-squares linear flow."""

    def __init__(self, tracks, dt, viscosity, volume, *, force, walls, settings, callback):
        self.tracks, self.volume, self.walls = tracks, volume, walls
        self.frames = range(int(tracks.frames.min()), int(tracks.frames.max()) + 1)
        self.figures = {"held_out_velocity": 0.125, "snapshot_velocity": 0.25, "dynamics": 0.0}
        assert len(self.frames) >= 3
        callback(Event("fluid", 1, None, {"misfit": 1.0}))

    def field(self, frame):
        own, nodes = self.tracks.at(frame), self.volume.nodes((6, 6, 6))
        slopes = torch.linalg.lstsq(pad(own.positions, (1, 0), value=1), own.velocities, driver="gelsd").solution
        velocity = (pad(nodes, (1, 0), value=1) @ slopes).float()
        return FluidField(velocity, 2 * velocity, nodes[..., 1].float(), torch.ones(6, 6, 6).bool(), self.volume)

    def loads(self, frame):
        return [
            Loads(own.points, own.normals, own.areas, 0 * own.areas, 0 * own.normals, own.areas > 0)
            for own in self.walls.surfaces(self.volume, float(self.volume.size.max()) / 4)
        ]


@contextmanager
def fitting_linearly():
    with patch.object(fluid_tasks, "assimilate_tracks", LinearFit):
        yield


@pytest.fixture
def linear():
    with fitting_linearly():
        yield


def floor():
    return Walls([Plane(tensor([0, 0, 0]), tensor([0, 0, -1]), "floor")])


def solve(table, out, **options):
    return assimilate(table, VISCOSITY, out, QUICK, **{"dt": DT, "unit": "mm", "density": DENSITY} | options)


def contents(folder, pattern="[!.]*"):
    return {path.name: path.read_bytes() for path in folder.glob(pattern) if path.is_file()}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return save(tmp_path_factory.mktemp("tracks") / "tracks.csv", couette())


@pytest.fixture(scope="module")
def solved(table, tmp_path_factory):
    """The results for `table`, which no test changes."""
    solve(table, out := tmp_path_factory.mktemp("solved"), walls=floor())
    return out


@pytest.fixture(scope="module")
def tracked(tmp_path_factory):
    """A film in `in`, and in `out` its tracks and fluid fields, with the summary from before those."""
    folder = tmp_path_factory.mktemp("film")
    scene = make_scene((96, 80, 48), 0.02, frames=FRAMES, velocity=lambda p: (p[:, 2:] + 24) * tensor([0.04, 0, 0]))
    scene.save(folder / "in")
    with (folder / "in/experiment.toml").open("a") as file:
        file.write('\n[walls]\nplanes = ["z=-24"]\n')
    track(load_experiment(folder / "in"), folder / "out")
    before = summary_of(folder / "out")
    with fitting_linearly():
        assimilate(folder / "out", 1.0, settings=COARSE)
    return folder, before


def hydrostatic_slope(heights, pressures):
    """In pascals a millimetre, over what it should be."""
    return np.polyfit(heights.ravel(), pressures.ravel(), 1)[0] / (-DENSITY * GRAVITY * 1e-6)


def test_a_table_gives_velocity_pascals_and_newtons(solved):
    with xarray.open_dataset(solved / "fluid_0002.nc") as data:
        assert [data[name].attrs["units"] for name in ("u", "az", "p")] == ["mm/s", "mm/s^2", "Pa"]
        assert data.z[0] == pytest.approx(0, abs=1e-9)  # the volume has been taken down to the floor
        seen = data.where(data.support > 0)
        assert abs(seen.u - SHEAR * data.z).mean() < 0.03 * SHEAR * 3 and abs(seen.az).mean() < 0.03 * GRAVITY
        assert hydrostatic_slope(data.z.values, seen.p.mean(("x", "y")).values) == pytest.approx(1, abs=0.03)
    entry, loads = (
        summary_of(solved)["fluid"]["0002"],
        np.genfromtxt(solved / "loads_0002.csv", delimiter=",", names=True),
    )
    assert np.median(loads["tau_x"]) == pytest.approx(DENSITY * VISCOSITY * 1e-6 * SHEAR, rel=0.2)
    (wall,) = entry["forces"]
    expected = 1e-6 * loads["area"] @ np.c_[loads["tau_x"], loads["tau_y"], loads["tau_z"] - loads["p"]]
    assert wall["wall"] == "floor" and wall["force"] == pytest.approx(expected, rel=1e-4, abs=1e-12)
    assert any(key.startswith("held_out") for key in entry)
    page = (solved / "report.html").read_text("utf-8")
    assert all(words in page for words in ("Pressure, Pa", "Acceleration along z", "Force along x, N", "Held-out"))


def test_paraview_gets_the_fields_their_statistics_and_a_surface(solved, tmp_path):
    export(solved, "paraview", tmp_path)
    series = pyvista.get_reader(tmp_path / "fluid.pvd")
    assert series.time_values == pytest.approx([DT * frame for frame in range(FRAMES)])
    for grid in (series.read()[0], pyvista.read(tmp_path / "fluid_statistics.vti")):
        seen = grid["support"] > 0
        assert hydrostatic_slope(grid.points[seen, 2], grid["pressure"][seen]) == pytest.approx(1, abs=0.05)
        assert grid["acceleration"].shape == (grid.n_points, 3)
    surface = pyvista.get_reader(tmp_path / "loads.pvd").read()[0].compute_normals(consistent_normals=False)
    cells, total = surface.cell_data, summary_of(solved)["fluid"]["0000"]["forces"][0]["force"]
    stress = cells["shear"] - cells["pressure"][:, None] * cells["Normals"]
    assert 1e-6 * surface.compute_cell_sizes()["Area"] @ stress == pytest.approx(total, rel=1e-3, abs=1e-11)


def test_tecplot_and_matlab_get_the_same(solved, tmp_path):
    for name in ("tecplot", "matlab"):
        export(solved, name, tmp_path)
    grid, arrays = pyvista.read(tmp_path / "fluid_0003.dat")[0], loadmat(tmp_path / "fluid_0003.mat", squeeze_me=True)
    with xarray.open_dataset(solved / "fluid_0003.nc") as data:
        for name in ("u", "ax", "az", "p"):
            np.testing.assert_allclose(arrays[name], data[name], rtol=1e-5)
            np.testing.assert_allclose(grid[name], data[name].values.ravel("F"), rtol=1e-5)
    assert arrays["stress_unit"] == "Pa" and "p_std" in loadmat(tmp_path / "fluid_statistics.mat")
    zones, last = read_table(tmp_path / "loads.dat"), loadmat(tmp_path / "loads_0005.mat", squeeze_me=True)
    assert zones.zones == FRAMES
    np.testing.assert_allclose(zones.numbers([zones.names.index("tau_x")])[-len(last["p"]) :, 0], last["tau_x"])


def test_an_interrupted_assimilation_resumes_to_the_same_files(table, solved, tmp_path):
    def stop(event):
        if event.stage == "sequence":
            raise Stop

    with pytest.raises(Stop):
        solve(table, tmp_path, walls=floor(), callback=stop)
    assert list(summary_of(tmp_path)["fluid"]) == ["0000", "0001", "0002"]
    events = []
    solve(table, tmp_path, walls=floor(), callback=events.append)
    assert sum(event.stage == "result" for event in events) == 3
    assert contents(tmp_path, "loads*") == contents(solved, "loads*")
    assert summary_of(tmp_path)["fluid"] == summary_of(solved)["fluid"]
    solve(table, tmp_path, walls=floor(), callback=pytest.fail)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--viscosity", 3), "the viscosity 2, not 3"),
        (("--density", 1.2), "the density 998, not 1.2"),
        (("--dt", 0.02), "the dt 0.01, not 0.02"),
        (("--unit", "cm"), "the unit mm, not cm"),
        ((), "other walls"),
    ],
)
def test_other_arguments_are_refused_and_named(cli, table, solved, tmp_path, options, words):
    out = shutil.copytree(solved, tmp_path / "out")
    same = "--viscosity", VISCOSITY, "--density", DENSITY, "--dt", DT, "--unit", "mm", *SETS
    status, log = cli("assimilate", table, "--out", out, *same, *options)
    assert status == 2 and words in log and "--overwrite" in log and contents(out) == contents(solved)


def test_the_command_overwrites_a_frame_range_and_logs_it(cli, table, solved, tmp_path, linear):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    out = shutil.copytree(solved, tmp_path / "out")
    options = "--out", out, "--overwrite", "--frames", "1:4:2", "--tensorboard", tmp_path / "log", *SETS
    assert cli("assimilate", table, "--viscosity", 3, "--dt", DT, *options)[0] == 0
    assert sorted(contents(out)) == ["fluid_0001.nc", "fluid_0003.nc", "report.html", "summary.json"]
    assert summary_of(out)["fluid"]["0001"]["window"] == [0, 4]
    tags = EventAccumulator(str(tmp_path / "log")).Reload().Tags()
    assert "result/pressure" in tags["images"] and {"fluid/misfit", "result/held_out_velocity"} <= set(tags["scalars"])


def test_forces_follow_their_rows_through_gaps_and_a_change_of_unit(tmp_path):
    rows = couette(tracers=60)
    rows[:, 5:] = 7 * rows[:, 2:5]
    rows[:, 1] += 1000
    rows[70, 2:5] = -9999
    kept = np.random.default_rng(0).permutation(np.flatnonzero((rows[:, 0] % 3 > 0) | (rows[:, 1] != 1003)))
    path = save(tmp_path / "tracks.csv", rows[kept])
    path.write_text(path.read_text().replace("x,y,z", "x [mm],y [mm],z [mm]", 1))
    source = open_source(path, DT, "m")
    with pytest.warns(QualityWarning, match="far from all others"):
        tracks, force = source.read(range(1, 5), source.survey()[0])
    assert tracks.frames.unique().tolist() == [1, 2, 3, 4] and len(tracks.at(3)) > 50 and tracks.positions.max() < 0.012
    torch.testing.assert_close(force, 7 * tracks.positions, atol=1e-6, rtol=0)


def test_the_volume_ignores_strays_and_reaches_only_walls_that_are_near():
    points = torch.cat([torch.rand(500, 3, dtype=torch.float64) * tensor([1, 1, 0.1]), tensor([[0.5, 3, 0]])])
    box = bounding_box(points, "")
    assert torch.equal(box.max, points[:-1].amax(0)) and torch.equal(box.min[:2], points.amin(0)[:2])
    planes = ([0, 0, -0.02], [0, 0, 1]), ([0, 0, 0.11], [0, 0, -1]), ([1.5, 0, 0], [-1, 0, 0])
    grown = up_to(Walls([Plane(*map(tensor, own)) for own in planes]), Volume([0, 0, 0], [1, 1, 0.1]))
    assert [*grown.min.tolist(), *grown.max.tolist()] == pytest.approx([0, 0, -0.02, 1, 1, 0.11])


@pytest.mark.parametrize(("window", "margin"), [(7, 2), (4, 0), (1, 0), (2, 1)])
def test_flows_on_either_side_of_a_cut_are_kept_apart(tmp_path, linear, window, margin):
    first, second = couette(3)[:, :5], couette(4, seed=1)[:, :5]
    second[:, 1] = 6 - second[:, 1]  # backwards
    second[:, 0] += 1000 + 1000 * (second[:, 1] == 6)
    path, settings = save(tmp_path / "tracks.csv", np.r_[first, second]), FluidSettings(1.25, 1, window, margin)
    with pytest.warns(QualityWarning, match="frame 6: no track runs"):
        summary = assimilate(path, VISCOSITY, tmp_path, settings, dt=DT)
    means = [float(read_fluid(tmp_path / f"fluid_{name}.nc").velocity[..., 0].mean()) for name in summary["fluid"]]
    assert means == pytest.approx([3 * SHEAR] * 3 + [-3 * SHEAR] * 3, rel=0.15)
    assert [entry["window"] for entry in summary["fluid"].values()] == [[0, 2]] * 3 + [[3, 5]] * 3


def test_the_command_tells_the_errors_with_and_without_the_equations(table, tmp_path, linear, capsys):
    assert main([str(arg) for arg in ("assimilate", table, "--viscosity=1", "--dt", DT, "--out", tmp_path, *SETS)]) == 0
    told = capsys.readouterr().out
    assert "velocity: 0.125 units/s (0.25 with each frame fitted alone)" in told and f"motion: {FRAMES}" in told
    assert "<td>0.125</td><td>0.25</td>" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_workers_write_the_same_files(table, tmp_path, linear, monkeypatch):
    monkeypatch.chdir(table.parent)
    monkeypatch.setenv("KEOPS_CACHE_FOLDER", "")  # a worker sets it
    here = solve(table.name, tmp_path / "here", walls=floor())
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=torch.get_num_threads(), **options) as cluster:
        there = solve(table.name, tmp_path / "there", walls=floor(), scheduler=cluster.scheduler_address)
    assert there["fluid"] == here["fluid"] and len(here["fluid"]) == FRAMES
    assert contents(tmp_path / "there", "*.csv") == contents(tmp_path / "here", "*.csv")


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        (couette(), "--out out", "time step"),
        (couette(), "--dt 1", "--out"),
        (couette(), "--dt 0 --out out", "dt must be"),
        (couette(), "--dt 1 --out out --density 1000", "no stated unit"),
        (couette(), "--dt 1 --out out --viscosity -1", "viscosity must be"),
        (couette(), "--dt 1 --out out --viscosity 1e12", "Reynolds number"),
        (couette(), "--dt 1 --out out --frames 9:", "none of its frames"),
        (couette(), "--dt 1 --out out --set fluid.iteration=3", "did you mean 'iterations'"),
        (couette(), "--dt 1 --out out --set fluid.window=0", "[fluid] window"),
        (couette(2), "--dt 1 --out out", "too short"),
        (couette() + np.outer(couette()[:, 1], [1000, *[0] * 7]), "--dt 1 --out out", "too short"),
        (couette(tracers=5), "--dt 1 --out out", "too sparse"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(cli, tmp_path, monkeypatch, rows, options, words):
    monkeypatch.chdir(tmp_path)
    status, log = cli("assimilate", save(tmp_path / "tracks.csv", rows), "--viscosity", 1, *options.split())
    assert status == 2 and words in log and not contents(tmp_path / "out")


@pytest.mark.slow
def test_a_folder_keeps_all_that_the_run_put_there_and_lends_its_walls(tracked):
    folder, before = tracked
    summary, page = summary_of(folder / "out"), (folder / "out/report.html").read_text("utf-8")
    assert {key: summary[key] for key in before} == before | {"seconds": summary["seconds"]}
    assert summary["seconds"].items() > before["seconds"].items()
    assert all(words in page for words in ("Images of frame 0", "The fluid at frame", "experiment.toml"))
    assert [entry["forces"][0]["wall"] for entry in summary["fluid"].values()] == ["z=-24"] * FRAMES
    field = read_fluid(folder / "out/fluid_0003.nc")
    assert (field.velocity[..., 0] - 0.04 * (field.flow().axes[2] + 24)).abs().mean() < 0.05


@pytest.mark.slow
def test_a_later_run_keeps_the_fluid_and_says_when_it_is_outdated(cli, tracked, tmp_path, linear):
    folder = shutil.copytree(tracked[0], tmp_path / "copy")
    experiment, out, events = load_experiment(folder / "in"), folder / "out", []
    assert run(experiment, out, frames=slice(3))["fluid"] == summary_of(tracked[0] / "out")["fluid"]
    assert "The fluid at frame" in (out / "report.html").read_text("utf-8")
    (out / "tracks_0005.csv").unlink()
    with pytest.warns(QualityWarning, match="3 fluid fields, from frame 3 on"):
        track(experiment, out)
    with pytest.warns(QualityWarning, match="assimilate again"):
        export(out, "matlab")
    with (out / "tracks_0005.csv").open("a") as file:  # in case it came out the same
        file.write("\n")
    summary = assimilate(out, 1.0, settings=COARSE, callback=events.append)
    assert sum(event.stage == "result" for event in events) == 3 and "outdated" not in json.dumps(summary)
    others = {name: data for name, data in contents(out).items() if name[:5] in ("track", "parti", "flow_", "walls")}
    assimilate(out, 2.0, settings=COARSE, frames=slice(1), overwrite=True)
    assert contents(out).items() > others.items() and list(contents(out, "fluid*")) == ["fluid_0000.nc"]
    status, log = cli("track", folder / "in", "--out", out, "--overwrite", "--frames", ":3", "--quiet")
    assert status == 0 and "assimilate again" in log and not contents(out, "fluid*") and not contents(out, "loads*")


@pytest.mark.slow
def test_davis_gets_the_fluid_at_each_particle(table, tracked, tmp_path):
    lvpyio, out = pytest.importorskip("lvpyio"), shutil.copytree(tracked[0] / "out", tmp_path / "out")
    (out / "summary.json").write_text(json.dumps(summary_of(out) | {"unit": "mm"}))
    own = next(t for t in lvpyio.read_particles(str(export(out, "davis")[0])).tracks() if t.scalars["support"][0])
    with xarray.open_dataset(out / f"fluid_{own.start:04d}.nc") as data:
        there = data.interp({axis: own.particles[axis][0] for axis in "xyz"})
        assert [own.scalars[key][0] for key in ("p", "ay")] == pytest.approx(
            [float(there.p), float(there.ay)], rel=1e-2, abs=1e-7
        )


@pytest.mark.slow
def test_folders_that_cannot_be_assimilated_are_named(cli, table, solved, tracked, tmp_path):
    folder, old = tracked[0], Path(__file__).parents[1] / "data/format1/recording/results"
    pairs = shutil.copytree(old, tmp_path / "pairs")
    (pairs / "summary.json").write_text(json.dumps(summary_of(old) | {"frame_period": None}))
    before = contents(folder / "out")
    for source, options, words in (
        (old, (), "holds no tracks"),
        (pairs, (), "separate pairs"),
        (solved, (), "not their tracks"),
        (table.parent, ("--dt", DT, "--out", table.parent), "name another"),
        (folder / "in", (), "torchpiv track"),
        (folder / "out", ("--dt", 3), "leave --dt out"),
        (folder / "out", ("--unit", "mm"), "leave --unit out"),
        (folder / "out", ("--density", 1000), "in voxel"),
        (table, ("--dt", DT, "--out", folder / "out", "--overwrite"), "did not make these tracks"),
    ):
        status, log = cli("assimilate", source, "--viscosity", 1, *options)
        assert status == 2 and words in log, log
    assert contents(folder / "out") == before
