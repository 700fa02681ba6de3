import numpy as np
import pytest
import pyvista
from flowtracks.io import trajectories_ptvis
from helpers import replace_in, tensor
from scipy.io import loadmat

from torchpiv import InputError, Volume, load_experiment, run
from torchpiv.io import export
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
def test_flowtracks(results):
    folder, _ = results
    export(folder, "flowtracks")
    tracks = trajectories_ptvis(str(folder / "flowtracks/ptv_is.%d"), frate=1 / DT, traj_min_len=3)
    assert len(tracks) > 100 and all(len(track) == 3 for track in tracks)
    assert_shift(np.concatenate([track.velocity()[:-1] for track in tracks]), 1e-3)  # flowtracks uses metres


def test_vtk_keeps_each_value_at_its_node(tmp_path):
    from torchpiv.io.exports.vtk import write_grid

    write_grid(tmp_path / "grid.vti", BOX, {"velocity": BOX.nodes((5, 4, 3))})
    grid = pyvista.read(tmp_path / "grid.vti")
    np.testing.assert_allclose(grid["velocity"], grid.points, rtol=1e-6)
