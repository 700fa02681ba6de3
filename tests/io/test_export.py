import shutil

import numpy as np
import pytest
import pyvista
from flowtracks.io import trajectories_ptvis
from helpers import replace_in, tensor
from scipy.io import loadmat

from torchpiv import InputError, Volume, load_experiment, read_tracks, run
from torchpiv.io import export
from torchpiv.io.tables import read_table
from torchpiv.synthetic import make_scene

DT = 0.25
BOX = Volume([0, 1, 2], [4, 3, 3])


@pytest.fixture(scope="module", params=[("mm", 1.0), ("m", 1e-3)])
def results(request, tmp_path_factory):
    """A run in which everything moves by (1, 2, 3) mm a frame; its folder, and a millimetre in its unit."""
    (unit, mm), folder = request.param, tmp_path_factory.mktemp("export")
    scene = make_scene((96, 80, 64), 0.02, frames=3, velocity=lambda p: 0 * p + tensor([1, 2, 3]))
    path = scene.save(folder)
    for k, camera in enumerate(scene.cameras, 1):
        np.savetxt(folder / f"cam{k}.txt", camera.matrix / tensor([mm, mm, mm, 1]))
    for corner in (scene.volume.min, scene.volume.max):
        replace_in(path, str(corner.tolist()), str((corner * mm).tolist()))
    replace_in(path, '"voxel"\n\n[timing]\ndt = 1.0', f'"{unit}"\n[timing]\ndt = {DT}')
    run(load_experiment(path), folder / "out")
    return folder / "out", mm


def assert_shift(velocity, mm):
    np.testing.assert_allclose(np.median(velocity, 0), np.array([1, 2, 3]) * mm / DT, rtol=2e-3)


@pytest.mark.slow
def test_paraview(results):
    folder, mm = results
    export(folder, "paraview")
    series = pyvista.get_reader(folder / "paraview/flow.pvd")
    assert series.time_values == [0, DT]
    grid = series.read()[0]
    np.testing.assert_allclose(grid.bounds, np.array([-48, 48, -40, 40, -32, 32]) * mm)
    for data in (
        grid,
        pyvista.read(folder / "paraview/pairs_0001.vtp"),
        pyvista.read(folder / "paraview/statistics.vti"),
    ):
        assert_shift(data["velocity"], mm)
    assert pyvista.read(folder / "paraview/particles_0002.vtp")["intensity"].min() > 500
    with pytest.raises(InputError, match="overwrite"):
        export(folder, "paraview")


@pytest.mark.slow
def test_tecplot(results, cli):
    folder, mm = results
    assert cli("export", folder, "--format", "tecplot")[0] == 0
    grid = pyvista.read(folder / "tecplot/flow_0001.dat")[0]
    assert_shift(np.c_[grid["u"], grid["v"], grid["w"]], mm)
    np.testing.assert_allclose(grid.bounds, np.array([-48, 48, -40, 40, -32, 32]) * mm, rtol=1e-6)


@pytest.mark.slow
def test_matlab(results):
    folder, mm = results
    data = loadmat(export(folder, "matlab")[0], squeeze_me=True)
    assert data["u"].shape == (len(data["x"]), len(data["y"]), len(data["z"]))
    assert_shift(np.stack([data[name].ravel() for name in "uvw"], 1), mm)
    assert_shift(data["pair_velocities"], mm)


@pytest.mark.slow
@pytest.mark.parametrize("linked", ["tracks", "pairs"])
def test_flowtracks(results, tmp_path, linked):
    folder = shutil.copytree(results[0], tmp_path / "out")
    for path in folder.glob("pairs_*" if linked == "tracks" else "tracks_*"):
        path.unlink()
    export(folder, "flowtracks")
    tracks = trajectories_ptvis(str(folder / "flowtracks/ptv_is.%d"), frate=1 / DT, traj_min_len=3)
    assert len(tracks) > 100 and all(len(track) == 3 for track in tracks)
    assert_shift(np.concatenate([track.velocity()[:-1] for track in tracks]), 1e-3)  # flowtracks uses metres


@pytest.mark.slow
def test_tracks_in_every_format(results, tmp_path):
    folder, mm = results
    tracks, last = read_tracks(folder), read_tracks(folder).at(2)
    for name in ("paraview", "tecplot", "matlab"):
        export(folder, name, tmp_path / name)
    series = pyvista.get_reader(tmp_path / "paraview/tracks.pvd")
    series.set_active_time_value(2 * DT)
    lines = series.read()[0]
    assert lines.n_lines == len(tracks[tracks.lengths() > 1].numbers.unique())
    steps = [np.diff(line.points, axis=0) for line in lines.cell]
    assert_shift(np.concatenate(steps) / DT, mm)
    assert_shift(lines["velocity"], mm)
    zones = read_table(tmp_path / "tecplot/tracks.dat")  # VTK leaves out zones of points
    assert zones.zones == 3 and zones.names[:4] == ["trackID", "x", "y", "z"]
    np.testing.assert_allclose(zones.numbers([1, 2, 3]), tracks.positions, rtol=1e-9)
    data = loadmat(tmp_path / "matlab/tracks_0002.mat", squeeze_me=True)
    assert data["time"] == 2 * DT and np.array_equal(data["track"], last.numbers)
    assert np.array_equal(data["ay"], last.accelerations[:, 1])


@pytest.mark.slow
def test_davis(results):
    lvpyio = pytest.importorskip("lvpyio")
    export(results[0], "davis")
    (path,) = export(results[0], "davis", overwrite=True)
    found, tracks = lvpyio.read_particles(str(path)), read_tracks(results[0])
    assert found.times().tolist() == [0, DT, 2 * DT]
    assert found.track_count == len(tracks[tracks.lengths() > 1].numbers.unique())
    steps = [np.diff([own.particles[axis] for axis in "xyz"]).T for own in found.tracks()]
    assert_shift(np.concatenate(steps) / DT, 1.0)


def test_vtk_keeps_each_value_at_its_node(tmp_path):
    from torchpiv.io.exports.vtk import write_grid

    write_grid(tmp_path / "grid.vti", BOX, {"velocity": BOX.nodes((5, 4, 3))})
    grid = pyvista.read(tmp_path / "grid.vti")
    np.testing.assert_allclose(grid["velocity"], grid.points, rtol=1e-6)
