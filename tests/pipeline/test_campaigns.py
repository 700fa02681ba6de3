"""Sequences: resuming, never mixing results, and Dask."""

import errno
import gc
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import dask
import psutil
import pytest
import tifffile
import torch
from distributed import Client, LocalCluster
from helpers import assert_found, replace_in, summary_of

from torchpiv import InputError, Settings, load_experiment, measure_sequence, read_flow, read_particles, run, track
from torchpiv.flow.field.likelihood import PriorSearch
from torchpiv.kernels import cache as kernel_cache
from torchpiv.pipeline.campaign.cluster import connect, next_task
from torchpiv.pipeline.campaign.crew import Crew
from torchpiv.pipeline.campaign.worker import own_device
from torchpiv.synthetic import make_scene

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("known_priors")]
FRAMES = 6


class Stop(Exception):
    pass


@pytest.fixture(scope="module")
def film():
    return make_scene((96, 80, 48), 0.03, frames=FRAMES, noise=0.003, seed=3)


@pytest.fixture(scope="module")
def source(film, tmp_path_factory):
    """A recording that no test changes."""
    return film.save(tmp_path_factory.mktemp("film"))


@pytest.fixture(scope="module")
def unbroken(source, tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    run(load_experiment(source), out)
    return out


def names(folder):
    return sorted(path.name for path in folder.iterdir() if path.name != ".lock")


def assert_identical(folder, expected):
    assert names(folder) == names(expected)
    for path in expected.glob("*.csv"):
        assert (folder / path.name).read_bytes() == path.read_bytes(), path.name
    for path in expected.glob("*.nc"):
        assert torch.equal(read_flow(folder / path.name).velocity, read_flow(path).velocity), path.name
    assert all(
        summary_of(folder)[key] == summary_of(expected)[key] for key in ("frames", "pairs", "tracks", "failures")
    )
    assert (folder / "report.html").read_text("utf-8").count("<section") == 5 + len(summary_of(folder)["pairs"])


def assert_close(folder, expected):
    """The tolerance that docs/campaigns.md states: a stretch's first pair does not start from the one before."""
    assert names(folder) == names(expected) and list(summary_of(folder)["pairs"]) == list(summary_of(expected)["pairs"])
    for path in expected.glob("particles_*.csv"):
        found = read_particles(folder / path.name)
        assert_found(found, read_particles(path), wrong=0.01, error=0.02)
        assert len(found) == summary_of(folder)["frames"][path.stem[-4:]]["particles"]
    for path in expected.glob("*.nc"):
        field, other = read_flow(folder / path.name), read_flow(path)
        assert (field.velocity - other.velocity).norm(dim=3).mean() < 0.5 * other.std.norm(dim=3).mean()


def stop_after(count):
    def callback(event):
        if event.stage == "sequence" and event.step == count:
            raise Stop

    return callback


def test_a_frame_is_prepared_once_and_starts_from_the_one_before(film, source, tmp_path):
    events, pairwise = [], Settings().updated({"flow": {"tracks": False}})
    with pytest.raises(Stop):
        run(load_experiment(source), tmp_path, pairwise, callback=stop_after(2))
    run(load_experiment(source), tmp_path, pairwise)
    experiment = load_experiment(source)
    found = list(measure_sequence(experiment, pairwise, callback=lambda e: events.append((e.stage, e.scalars))))
    assert sorted(scalars["frame"] for stage, scalars in events if stage == "images") == list(range(FRAMES))
    rounds = [scalars for stage, scalars in events if stage == "particles"]
    assert len(rounds) == found[0].first.rounds + sum(pair.second.rounds for pair in found)
    assert sum(scalars["candidates"] > 0.5 * len(film.particles[0]) for scalars in rounds) == 2  # frames 0 and 1
    for frame, pair in enumerate(found):
        assert_found(pair.second.particles, film.particles[frame + 1])
        assert torch.equal(pair.field.velocity, read_flow(tmp_path / f"flow_{frame:04d}.nc").velocity)


def test_a_cut_in_the_film_is_not_bridged_by_the_pair_before(cli, film, tmp_path):
    path, other = film.save(tmp_path), make_scene((96, 80, 48), 0.03, seed=8)
    for k in range(4):
        for frame in (0, 1):
            tifffile.imwrite(tmp_path / f"cam{k + 1}" / f"000{frame + 2}.tif", other.images[frame][k].numpy())
    status, log = cli("run", path, "--out", tmp_path / "out", "--frames", ":4", "--quiet")
    assert status == 0 and "frames 1 and 2" in log and "unrelated" in log and "frames 2 and 3" not in log
    assert_found(read_particles(tmp_path / "out" / "particles_0002.csv"), other.particles[0])
    assert sorted(path.name for path in (tmp_path / "out").glob("flow_*")) == ["flow_0000.nc", "flow_0002.nc"]
    fields = [read_flow(path) for path in (tmp_path / "out").glob("flow_*")]
    assert all(field.support.any() for field in fields)
    assert len({field.shape for field in fields}) == 1


def test_running_again_does_only_what_is_missing(source, unbroken, tmp_path):
    experiment, events = load_experiment(source), []
    with pytest.raises(Stop):
        run(experiment, tmp_path, callback=stop_after(2))
    kept = (tmp_path / "flow_0001.nc").stat().st_mtime_ns
    run(experiment, tmp_path, callback=events.append)
    assert [event.step for event in events if event.stage == "sequence"] == [3, 4, 5]
    assert "calibration" not in {event.stage for event in events}
    assert (tmp_path / "flow_0001.nc").stat().st_mtime_ns == kept
    assert_identical(tmp_path, unbroken)
    run(experiment, tmp_path, callback=pytest.fail)
    (tmp_path / "pairs_0002.csv").unlink()
    run(experiment, tmp_path)
    assert_close(tmp_path, unbroken)


def test_corrected_cameras_carry_over_exactly(tmp_path):
    scene = make_scene((192, 128, 48), 0.03, frames=3)
    scene.cameras[1].matrix[0] += 1.5 * scene.cameras[1].matrix[2]
    experiment, stages = load_experiment(scene.save(tmp_path / "in")), set()
    assert run(experiment, tmp_path / "a")["self_calibration"]["corrected"]
    with pytest.raises(Stop):
        run(experiment, tmp_path / "b", callback=stop_after(1))
    run(experiment, tmp_path / "b", callback=lambda event: stages.add(event.stage))
    assert "calibration" not in stages
    assert_identical(tmp_path / "b", tmp_path / "a")


@pytest.mark.filterwarnings("ignore::torchpiv.errors.QualityWarning")
@pytest.mark.parametrize("method", ["default", "paper"])
def test_no_tensor_waits_for_the_garbage_collector(tmp_path, method, monkeypatch):
    monkeypatch.setattr(PriorSearch, "__call__", PriorSearch.__call__.__wrapped__)
    scene = make_scene((192, 128, 48), 0.03, frames=3)
    scene.cameras[1].matrix[0] += (method == "default") * 1.5 * scene.cameras[1].matrix[2]
    settings = Settings.of(method).updated({"particles": {"rounds": 5}})
    settings = settings.updated({"flow": {"levels": 2, "warps": 8, "max_step": 1}} if method == "paper" else {})
    experiment = load_experiment(scene.save(tmp_path / "in"))

    def held():
        gc.collect()
        gc.set_debug(gc.DEBUG_SAVEALL)
        try:
            run(experiment, tmp_path, settings, overwrite=True)
            gc.collect()
            return [item.shape for item in gc.garbage if type(item) is torch.Tensor and item.numel() > 500]
        finally:
            gc.set_debug(0)
            gc.garbage.clear()

    assert held() == [] or held() == []  # a first run may compile, which makes garbage of its own


@pytest.mark.skipif(os.name == "nt", reason="needs SIGKILL")
def test_a_run_killed_at_random_moments_resumes_to_the_same_results(source, unbroken, tmp_path):
    command = [sys.executable, "-m", "torchpiv", "run", source, "--out", tmp_path, "--quiet"]
    chance, threads = random.Random(0), {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    for sign in (".work/probe", ".work/task-*/*", "flow_0001.nc", "flow_0003.nc"):
        process = subprocess.Popen(command, env=os.environ | threads)
        while not any(tmp_path.glob(sign)) and process.poll() is None:
            time.sleep(0.001)
        time.sleep(chance.choice([0.005, 0.2]) * chance.random())
        process.kill()
        assert process.wait() == -signal.SIGKILL
        assert all(read_flow(path).velocity.isfinite().all() for path in tmp_path.glob("flow_*.nc"))
    run(load_experiment(source), tmp_path)
    assert_identical(tmp_path, unbroken)


@pytest.mark.parametrize("call", ["fsync", "replace"])
def test_a_disk_that_fills_at_any_write_loses_nothing(cli, source, unbroken, tmp_path, monkeypatch, call):
    real, left, statuses = getattr(os, call), 0, []

    def failing(*args):
        nonlocal left
        left -= 1
        if left < 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(*args) if call == "replace" else None

    monkeypatch.setattr(os, call, failing)
    while 0 not in statuses:
        left = 5 * len(statuses) + 1
        status, log = cli("run", source, "--out", tmp_path, "--quiet")
        assert status == 0 or (status == 2 and "No space left" in log and "free space" in log)
        statuses.append(status)
    assert len(statuses) > 4
    assert_identical(tmp_path, unbroken)


def test_a_repaired_frame_completes_the_run(cli, source, unbroken, tmp_path):
    folder = shutil.copytree(source.parent, tmp_path / "in")
    (folder / "cam2" / "0003.tif").write_bytes(b"II*\0rubbish")
    status, log = cli("run", folder, "--out", tmp_path / "out")
    assert status == 2 and "0003.tif" in log and list(summary_of(tmp_path / "out")["pairs"]) == ["0000", "0001", "0004"]
    assert [path.name[-5] for path in sorted((tmp_path / "out").glob("particles_*"))] == list("01245")
    shutil.copy(source.parent / "cam2" / "0003.tif", folder / "cam2")
    assert cli("run", folder, "--out", tmp_path / "out")[0] == 0 and not summary_of(tmp_path / "out")["failures"]
    assert_close(tmp_path / "out", unbroken)


def one_pixel(folder):
    image = tifffile.imread(folder / "cam4" / "0002.tif")
    image[0, 0] += 1
    tifffile.imwrite(folder / "cam4" / "0002.tif", image)


@pytest.mark.parametrize(
    "change",
    [
        one_pixel,
        lambda folder: [path.unlink() for path in folder.glob("cam*/0000.tif")],
        lambda folder: replace_in(folder / "experiment.toml", "dt = 1.0", "dt = 2.0"),
        lambda folder: replace_in(folder / "experiment.toml", "max = [48.0", "max = [48.00001"),
        lambda folder: shutil.copy(folder / "cam1.txt", folder / "cam2.txt"),
        lambda folder: (folder.parent / "out" / "summary.json").write_text("[1, 2"),
    ],
)
def test_copied_inputs_resume_but_changed_ones_are_refused(cli, source, unbroken, tmp_path, change):
    folder, out = shutil.copytree(source.parent, tmp_path / "in"), shutil.copytree(unbroken, tmp_path / "out")
    assert cli("run", folder, "--out", out)[0] == 0
    change(folder)
    before = {path: path.read_bytes() for path in out.iterdir()}
    status, log = cli("run", folder, "--out", out)
    assert status == 2 and "--overwrite" in log and {path: path.read_bytes() for path in out.iterdir()} == before


def test_a_second_run_into_the_folder_is_turned_away(source, unbroken, tmp_path):
    rivals = []

    def intrude(event):
        if event.stage == "sequence" and event.step == 2:
            command = [sys.executable, "-m", "torchpiv", "run", source, "--out", tmp_path, "--overwrite"]
            rivals.append(subprocess.run(command, capture_output=True, text=True))

    run(load_experiment(source), tmp_path, callback=intrude)
    assert rivals[0].returncode == 2 and "another run" in rivals[0].stderr
    assert_identical(tmp_path, unbroken)


@pytest.mark.parametrize("workers", [1, 2, 5])
def test_workers_keep_to_long_stretches(workers):
    chance, waiting, running, cold = random.Random(workers), list(range(1000)), {}, 0
    while waiting:
        worker = len(running) if len(running) < workers else chance.randrange(workers)
        last = running.pop(worker, None)
        running[worker] = next_task(waiting, last, list(running.values()))
        waiting.remove(running[worker])
        cold += running[worker] - 1 != last
    assert cold <= 1 + 6 * (workers - 1)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with LocalCluster(n_workers=2, threads_per_worker=os.cpu_count(), **options) as cluster, Client(cluster) as client:
        yield client


def test_a_scheduler_with_two_workers_matches_the_run_in_process(cli, client, source, unbroken, tmp_path, monkeypatch):
    monkeypatch.chdir(source.parent)  # which is not the workers' folder
    status, log = cli("run", source.name, "--out", os.path.relpath(tmp_path), "--scheduler", client.scheduler.address)
    assert status == 0, log
    assert_close(tmp_path, unbroken)
    assert sum(client.run(torch.get_num_threads).values()) <= max(os.cpu_count(), 2)
    assert len(set(client.run(os.getenv, "KEOPS_CACHE_FOLDER").values()) - {None}) == 2
    used = client.run(lambda: sys.modules["torchpiv.kernels.runtime"]._fan_out.stats.cache_path)
    assert {Path(folder).parent for folder in used.values()} == {kernel_cache.home()}


def test_a_track_keeps_its_number_from_one_worker_to_the_next(client, source, unbroken, tmp_path, monkeypatch):
    monkeypatch.setattr("torchpiv.pipeline.following.BLOCK", 2)
    monkeypatch.setattr("torchpiv.pipeline.following.MARGIN", 0)
    summary = track(load_experiment(source), tmp_path, scheduler=client.scheduler.address)
    assert len({entry["range"] for entry in summary["tracks"].values()}) > 1
    assert summary["track_lengths"] == summary_of(unbroken)["track_lengths"]


def test_a_worker_of_another_release_is_refused(client, source, tmp_path, monkeypatch):
    monkeypatch.setattr("torchpiv.pipeline.campaign.cluster.__version__", "0.0.1")
    with pytest.raises(InputError, match="install the same"):
        run(load_experiment(source), tmp_path, scheduler=client.scheduler.address)


@pytest.fixture
def pause(client, monkeypatch):
    """Pauses workers as Dask's memory monitor does, until the test ends."""
    monkeypatch.setattr("torchpiv.pipeline.campaign.crew._STALLED", 1.0)

    def set_status(name, dask_worker):
        dask_worker.status = type(dask_worker.status)[name]

    yield lambda count: client.run(set_status, "paused", workers=sorted(client.nthreads())[:count])
    client.run(set_status, "running")


def test_a_paused_worker_is_passed_over_and_all_of_them_are_an_error(client, pause, source, unbroken, tmp_path):
    experiment, address = load_experiment(source), client.scheduler.address
    run(experiment, tmp_path / "a", scheduler=address, callback=lambda e: e.stage == "sequence" and pause(1))
    assert_close(tmp_path / "a", unbroken)
    with pytest.raises(InputError, match="paused for lack of memory"):
        run(experiment, tmp_path / "b", scheduler=address, callback=lambda e: e.stage == "sequence" and pause(2))
    assert summary_of(tmp_path / "b")["pairs"]


def test_an_adaptive_cluster_is_told_of_the_work_to_come(client, source, tmp_path):
    counts = []

    def watch(event):
        if event.stage == "sequence":
            counts.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.unrunnable)))

    run(load_experiment(source), tmp_path, flow=False, scheduler=client.scheduler.address, callback=watch)
    assert counts[0] == FRAMES - 2 and counts[-1] == 0  # Dask sizes a cluster by these


def test_only_the_workers_need_a_gpu_and_each_takes_its_own(client, source, tmp_path, monkeypatch):
    if not torch.cuda.is_available():
        with pytest.raises(InputError, match=r"cuda.*index=0.* cannot be used"):
            run(load_experiment(source), tmp_path, scheduler=client.scheduler.address, device="cuda")
    crew = Crew(client)
    crew.count()
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    ranks = [crew.place(address)[1] for address in crew.threads]
    assert sorted(own_device(torch.device("cuda"), rank).index for rank in ranks) == [0, 1]
    assert own_device(torch.device("cuda:1"), 0).index == 1


def test_a_scheduler_that_does_not_answer_is_named_in_seconds(monkeypatch):
    monkeypatch.setattr("torchpiv.pipeline.campaign.cluster._ANSWER", 0.3)
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "1h"}):
        silent.bind(("127.0.0.1", 0))
        with (
            pytest.raises(InputError, match="no Dask scheduler"),
            connect(None, f"127.0.0.1:{silent.getsockname()[1]}"),
        ):
            pass


def test_a_worker_killed_in_the_middle_of_a_frame(client, source, unbroken, tmp_path):
    mark = tmp_path / "killed"

    def arm():
        from torchpiv.pipeline.campaign import tasks

        write = tasks.write_flow

        def die_once(path, *args):
            if path.name == "flow_0003.nc" and not mark.exists():  # its particles are already written
                mark.touch()
                psutil.Process().kill()
            write(path, *args)

        tasks.write_flow = die_once

    client.run(arm)
    run(load_experiment(source), tmp_path / "out", scheduler=client.scheduler.address)
    assert mark.exists()
    assert_close(tmp_path / "out", unbroken)


def test_local_workers_report_a_bad_frame_and_finish_the_rest(cli, film, tmp_path):
    path = film.save(tmp_path)
    (tmp_path / "cam1" / "0002.tif").write_bytes(b"")
    status, log = cli("reconstruct", path, "--out", tmp_path / "out", "--workers", 2)
    assert status == 2 and "0002.tif" in log and "Traceback" not in log
    for frame in (0, 1, 3, 4, 5):
        assert_found(read_particles(tmp_path / "out" / f"particles_000{frame}.csv"), film.particles[frame])


def test_a_local_cluster_listens_on_loopback_only():
    with connect(1, None):
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        hosts = [c.laddr.ip for p in processes for c in p.net_connections() if c.status == psutil.CONN_LISTEN]
    assert len(hosts) >= 3 and set(hosts) == {"127.0.0.1"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"workers": 0}, "at least 1"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
        ({"scheduler": ""}, "address"),
        ({"scheduler": "pigeon://127.0.0.1:1"}, "no Dask scheduler"),
    ],
)
def test_bad_cluster_options_are_named(source, tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        run(load_experiment(source), tmp_path, **options)


def test_a_run_of_format_1_resumes(tmp_path):
    folder, steps = shutil.copytree(Path(__file__).parents[1] / "data/format1/recording", tmp_path / "old"), []
    before = summary_of(folder / "results")
    summary = run(load_experiment(folder), folder / "results", callback=lambda e: steps.append((e.stage, e.step)))
    assert [step for stage, step in steps if stage == "sequence"] == [2]
    assert summary["pairs"]["0000"] == before["pairs"]["0000"] and summary["pairs"]["0001"]["pairs"] > 20
