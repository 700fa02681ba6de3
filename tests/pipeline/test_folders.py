"""Nothing of the user's is lost, on any file system."""

import errno
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import cloud, replace_in, summary_of

from torchpiv import InputError, load_experiment, read_flow, run
from torchpiv.io import export
from torchpiv.io.atomic import atomic
from torchpiv.io.locks import Lock
from torchpiv.synthetic import make_scene

pytestmark = pytest.mark.usefixtures("known_priors")
OLD = Path(__file__).parents[1] / "data/format1/recording"


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """A recording of five frames, with its results in `out`."""
    path = make_scene((96, 80, 48), 0.02, frames=5).save(tmp_path_factory.mktemp("done"))
    run(load_experiment(path), path.parent / "out")
    return path.parent


@pytest.fixture
def folder(done, tmp_path):
    return shutil.copytree(done, tmp_path / "copy")


def tables(folder, *names):
    points = cloud(200, 10)
    for k, name in enumerate(names):
        np.savetxt(folder / name, points + 0.1 * k, delimiter=",", header="x,y,z", comments="")
    return [folder / name for name in names]


@pytest.mark.parametrize("options", [(), ("--overwrite",)])
@pytest.mark.parametrize("number", ["{}", "000{}"])
def test_flow_keeps_inputs_that_are_named_like_results(cli, tmp_path, number, options):
    inputs = tables(tmp_path, *(f"particles_{number.format(k)}.csv" for k in (1, 2)))
    own = [tmp_path / name for name in ("flow_3_best.nc", ".work/notes", ".partial-draft")]
    for path in own:
        path.parent.mkdir(exist_ok=True)
        path.touch()
    assert cli("flow", *inputs, "--dt", 1, "--out", tmp_path, "--quiet", *options) == (0, "")
    assert all(path.exists() for path in (*inputs, *own, tmp_path / "flow_0000.nc"))


def test_no_command_writes_over_its_input(cli, recording, tmp_path):
    inputs = tables(tmp_path, "pairs_0000.csv", "b.csv")
    before = inputs[0].read_bytes()
    for command in (
        ("flow", *inputs, "--dt", 1, "--out", tmp_path),
        ("init", recording.parent, "--out", recording.parent / "cam1.txt"),
    ):
        status, log = cli(*command, "--overwrite")
        assert status == 2 and "is an input" in log
    assert inputs[0].read_bytes() == before and len(load_experiment(recording).cameras) == 4


@pytest.mark.slow
def test_overwrite_deletes_only_what_the_summary_lists(cli, folder):
    out = folder / "out"
    shutil.copy(out / "flow_0000.nc", out / "flow_0077.nc")
    inputs = out / "particles_0002.csv", out / "particles_0003.csv"
    status, log = cli("flow", *inputs, "--dt", 1, "--out", out, "--overwrite", "--quiet")
    assert status == 0 and "flow_0077.nc" in log
    kept = {"flow_0000.nc", "flow_0077.nc", "pairs_0000.csv", "particles_0002.csv", "particles_0003.csv"}
    assert {path.name for path in out.glob("*_*")} == kept
    assert {path.name for path in export(out)} == {"flow_0000.vti", "pairs_0000.vtp", "flow.pvd", "pairs.pvd"}


@pytest.mark.slow
def test_corrected_cameras_that_are_the_calibration_survive(cli, tmp_path):
    scene = make_scene((192, 128, 48), 0.03)
    scene.cameras[1].matrix[0] += 1.5 * scene.cameras[1].matrix[2]
    path = scene.save(tmp_path)
    assert run(load_experiment(path), tmp_path / "out", flow=False)["self_calibration"]["corrected"]
    before = (tmp_path / "out/corrected_cam1.json").read_bytes()
    replace_in(path, "cam1.txt", "out/corrected_cam1.json")
    status, log = cli("reconstruct", path, "--out", tmp_path / "out", "--overwrite", "--quiet")
    assert status == 0 and "is an input" in log and (tmp_path / "out/corrected_cam1.json").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("format", ["paraview", "tecplot", "matlab", "flowtracks"])
def test_an_export_replaces_all_of_the_one_before_and_nothing_else(cli, folder, format):
    summary = summary_of(folder / "out") | {"unit": "mm"}
    (folder / "out/summary.json").write_text(json.dumps(summary))
    (out := folder / "exported").mkdir()
    own = {out / name for name in ("mine.vti", "mine.dat", "mine.mat", "ptv_is.txt")}
    for path in own:
        path.touch()
    export(folder / "out", format, out)
    summary |= {key: {"0000": summary[key]["0000"]} for key in ("pairs", "frames", "tracks")}
    (folder / "out/summary.json").write_text(json.dumps(summary))
    files = export(folder / "out", format, out, overwrite=True)
    assert set(out.glob("[!.]*")) == own | set(files) and not any(re.search("[12]", path.name) for path in files)


def test_calibrate_leaves_no_camera_of_an_earlier_run(cli, scene, tmp_path):
    points = (cloud(30) - 0.5) * scene.volume.size
    for k in (0, 1):
        np.savetxt(tmp_path / f"{k}.txt", np.c_[points, scene.cameras[k](points)], header="X Y Z x y")
    assert cli("calibrate", tmp_path / "0.txt", tmp_path / "1.txt", "--out", tmp_path)[0] == 0
    assert cli("calibrate", tmp_path / "cam1_residuals.csv", "--out", tmp_path, "--overwrite")[0] == 2
    assert cli("calibrate", tmp_path / "1.txt", "--out", tmp_path, "--overwrite")[0] == 0
    assert sorted(path.name for path in tmp_path.glob("cam*")) == ["cam1.json", "cam1_residuals.csv"]


@pytest.mark.slow
def test_a_gap_is_told_kept_in_the_summary_and_exported_in_true_time(cli, folder):
    for path in folder.glob("cam?/0002.tif"):
        path.unlink()
    status, log = cli("run", folder, "--out", folder / "new", "--quiet")
    summary = summary_of(folder / "new")
    assert status == 0 and log.count("gaps") == 1 and "gaps" in summary["warnings"][0]
    assert summary["sequence"] == "4, by the numbers in their names, from 0000.tif to 0004.tif"
    assert [entry["frames"] for entry in summary["pairs"].values()] == [[0, 1], [2, 3]]
    export(folder / "new")
    assert 'timestep="3.0"' in (folder / "new/paraview/flow.pvd").read_text()


@pytest.mark.filterwarnings("ignore::torchpiv.errors.QualityWarning")
def test_older_results_that_span_a_gap_are_refused_untouched(tmp_path):
    folder = shutil.copytree(OLD, tmp_path / "old")
    for frame in (2, 1):
        for path in folder.glob(f"cam?/000{frame}.tif"):
            path.rename(path.with_stem(f"000{frame + 1}"))
    with pytest.raises(InputError, match="other inputs"):
        run(load_experiment(folder), folder / "results")
    assert summary_of(folder / "results") == summary_of(OLD / "results")


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.skipif(os.name == "nt", reason="Windows always has locks")
@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_without_locks(cli, tmp_path, monkeypatch, number):
    monkeypatch.setattr("fcntl.flock", failing(number))
    monkeypatch.setattr("os.fsync", failing(errno.EINVAL))
    command = "flow", *tables(tmp_path, "a", "b"), "--dt", 1, "--out", tmp_path, "--quiet"
    lock = Lock(tmp_path)
    assert lock.acquire() and "another run" in cli(*command)[1]
    lock.release()
    ended = subprocess.Popen([sys.executable, "-S", "-c", ""])
    ended.wait()
    for owner, age, status in ((f"{socket.gethostname()} {ended.pid}", 0, 0), ("far 1", 0, 2), ("far 1", 100, 0)):
        (tmp_path / ".running").write_text(owner)
        os.utime(tmp_path / ".running", (time.time() - age,) * 2)
        assert cli(*command)[0] == status
    assert read_flow(tmp_path / "flow_0000.nc").support.any() and not (tmp_path / ".running").exists()


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO])
def test_only_a_full_disk_is_called_one(tmp_path, number):
    with pytest.raises(InputError) as caught, atomic(tmp_path / "a"):
        failing(number)()
    assert ("free space" in str(caught.value)) == (number in (errno.ENOSPC, errno.EDQUOT))


@pytest.mark.slow
@pytest.mark.parametrize(("held", "status", "fields"), [("flow_0001.nc", 2, 3), ("report.html", 0, 4)])
def test_a_file_that_a_viewer_holds_open_stops_nothing_else(cli, folder, monkeypatch, held, status, fields):
    def as_on_windows(function):
        return lambda *paths: (
            failing(errno.EACCES) if Path(paths[-1]).name == held and "task-" not in str(paths[-1]) else function
        )(*paths)

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink"):
            real = getattr(os, name)
            patch.setattr(os, name, lambda *a, real=real, **k: real(*a, **k) if k else as_on_windows(real)(*a))
        found, log = cli("run", folder, "--out", folder / "out", "--overwrite", "--quiet")
    assert found == status and f"{held}: cannot be replaced; close the program" in log
    assert len(summary_of(folder / "out")["pairs"]) == fields
    assert cli("run", folder, "--out", folder / "out")[0] == 0 and len(summary_of(folder / "out")["pairs"]) == 4
