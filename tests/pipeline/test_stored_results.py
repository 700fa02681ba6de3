"""A folder that release 0.4.0 wrote opens whole, exports and resumes.

The recording is `make_scene((44, 40, 24), 0.045, cameras=3, frames=4, seed=1)` in mm, 0.01 s apart. Its results are of
`run`, then `assimilate --viscosity 1 --density 998 --set fluid.grid_step=6`, without the 2.4 MB of `report.html`.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import pyvista
import xarray
from helpers import summary_of
from scipy.io import loadmat

from torchpiv import InputError, assimilate, load_experiment, read_flow, read_fluid, read_particles, read_tracks, run
from torchpiv.fluid import FluidSettings
from torchpiv.io import export, read_pairs

OLD = Path(__file__).parents[1] / "data/format1/tracks_and_pressure"
RESULTS = OLD / "results"
PARTICLES = [85, 82, 77, 75]
TRACKED = [77, 82, 76, 71]
PAIRS = [77, 73, 71]
DENSITY = 998
SETTINGS = FluidSettings(grid_step=6)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(OLD, tmp_path / "old")


def table(kind, frame):
    return np.genfromtxt(RESULTS / f"{kind}_{frame:04d}.csv", delimiter=",", names=True)


def grid(kind, frame):
    return xarray.load_dataset(RESULTS / f"{kind}_{frame:04d}.nc")


def assert_holds(found, stored, names):
    """`found` (..., C) has the `stored` columns or variables with these `names`, along its last axis."""
    expected = np.stack([stored[name] for name in names.split()], -1)
    np.testing.assert_allclose(np.asarray(found, float), expected, rtol=1e-6)


def contents(results):
    """Of the files that the release wrote."""
    return {path.name: (results / path.name).read_bytes() for path in RESULTS.iterdir()}


def test_particles_and_tracks_open():
    tracks = read_tracks(RESULTS)
    assert len(tracks) == sum(TRACKED) and len(tracks.numbers.unique()) == 85
    for frame in range(4):
        particles = read_particles(RESULTS / f"particles_{frame:04d}.csv")
        assert len(particles) == PARTICLES[frame]
        assert_holds(particles.positions, table("particles", frame), "x y z")
        assert_holds(particles.intensities[:, None], table("particles", frame), "intensity")
        rows = tracks.at(frame)
        stored = table("tracks", frame)
        assert_holds(rows.numbers[:, None], stored, "track")
        assert_holds(rows.positions, stored, "x y z")
        assert_holds(rows.velocities, stored, "u v w")
        assert_holds(rows.accelerations, stored, "ax ay az")
        assert_holds(rows.std.flatten(1), stored, "x_std y_std z_std u_std v_std w_std ax_std ay_std az_std")
        assert_holds(rows.intensities[:, None], stored, "intensity")


def test_flow_fields_and_pairs_open():
    for frame in range(3):
        field = read_flow(RESULTS / f"flow_{frame:04d}.nc")
        assert (field.dt, field.anchor, field.volume.unit) == (0.01, 0.5, "mm")
        assert (field.volume.min.tolist(), field.volume.max.tolist()) == ([-22, -20, -12], [22, 20, 12])
        stored = grid("flow", frame)
        assert_holds(field.velocity, stored, "u v w")
        assert_holds(field.std, stored, "u_std v_std w_std")
        assert_holds(field.support[..., None], stored, "support")
        positions, velocities = read_pairs(RESULTS / f"pairs_{frame:04d}.csv")
        assert len(positions) == PAIRS[frame]
        assert_holds(positions, table("pairs", frame), "x y z")
        assert_holds(velocities, table("pairs", frame), "u v w")


def test_pressure_opens():
    for frame, pascals in enumerate([2.3379, 2.3627, 2.3637, 2.4342]):
        field = read_fluid(RESULTS / f"fluid_{frame:04d}.nc")
        stored = grid("fluid", frame)
        assert_holds(field.velocity, stored, "u v w")
        assert_holds(field.acceleration, stored, "ax ay az")
        assert_holds(field.support[..., None], stored, "support")
        pressure = DENSITY * 1e-6 * field.pressure  # from mm^2/s^2
        assert_holds(pressure[..., None], stored, "p")
        assert float(pressure[field.support].square().mean().sqrt()) == pytest.approx(pascals, abs=1e-4)


def test_it_exports_to_every_format(folder):
    results = folder / "results"
    counts = {"paraview": 25, "tecplot": 10, "matlab": 13, "flowtracks": 4, "davis": 1}
    assert {name: len(export(results, name)) for name in counts} == counts
    for kind, name in (("flow", "w"), ("fluid", "p")):
        expected = grid(kind, 2)[name].values
        np.testing.assert_allclose(loadmat(results / f"matlab/{kind}_0002.mat")[name], expected, rtol=1e-5)
        zone = pyvista.read(results / f"tecplot/{kind}_0002.dat")[0]
        np.testing.assert_allclose(zone[name], expected.ravel("F"), rtol=1e-5)
    pressure = pyvista.read(results / "paraview/fluid_0002.vti")["pressure"]
    np.testing.assert_allclose(pressure, grid("fluid", 2)["p"].values.ravel("F"), rtol=1e-5)
    assert_holds(pyvista.read(results / "paraview/particles_0002.vtp").points, table("particles", 2), "x y z")
    assert_holds(loadmat(results / "matlab/tracks_0002.mat")["ax"], table("tracks", 2), "ax")
    assert [len(np.loadtxt(results / f"flowtracks/ptv_is.{frame}", skiprows=1)) for frame in range(4)] == TRACKED


def test_the_same_jobs_resume_it_and_compute_nothing(folder):
    results = folder / "results"
    run(load_experiment(folder), results, callback=pytest.fail)
    assimilate(results, 1, settings=SETTINGS, density=DENSITY, callback=pytest.fail)
    assert contents(results) | {"summary.json": b""} == contents(RESULTS) | {"summary.json": b""}
    for key in ("frames", "pairs", "tracks", "fluid", "warnings", "failures"):
        assert summary_of(results)[key] == summary_of(RESULTS)[key]


def test_other_jobs_refuse_it_untouched(folder):
    results = folder / "results"
    with pytest.raises(InputError, match="holds results from other inputs or settings"):
        run(load_experiment(folder), results, frames=slice(None, None, 2))
    with pytest.raises(InputError, match="holds fluid fields for the viscosity 1, not 2"):
        assimilate(results, 2, settings=SETTINGS, density=DENSITY)
    assert contents(results) == contents(RESULTS)
