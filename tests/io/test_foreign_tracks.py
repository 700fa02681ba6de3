"""Other programs' tracks. One film with known rows is written in every format, and must come back."""

import pickle
import shutil
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from flowtracks.io import trajectories_ptvis
from helpers import replace_in

from torchpiv import InputError
from torchpiv.core import Tracks
from torchpiv.errors import QualityWarning
from torchpiv.io import export, read_tracks
from torchpiv.io.tracks import archives, proptv, spans
from torchpiv.io.tracks.foreign import open_tracks

FRAMES, COUNT, DT = 8, 30, 0.004


def film():
    """Rows of track, frame, x, y and z. Tracks start and end at different frames, and have at least three."""
    chance = np.random.default_rng(0)
    origins, speeds = chance.uniform(-20, 20, (COUNT, 3)), chance.normal(0, 0.2, (COUNT, 3))
    lives = [range(k % 3, FRAMES - k % 4) for k in range(COUNT)]
    return np.array([[k, f, *(origins[k] + f * speeds[k]).round(3)] for k, life in enumerate(lives) for f in life])


ROWS = film()


def paths(numbers, frames, positions):
    """Each track's frames and positions, whatever its number."""
    rows = np.c_[frames, np.asarray(positions, float).round(3)]
    return sorted(sorted(map(tuple, rows[np.asarray(numbers) == k].tolist())) for k in set(numbers.tolist()))


def assert_film(path, format, dt=None, unit=None, first=0):
    """The film comes back from windows that are read out of order, each by a new copy of the object."""
    found = open_tracks(path)
    assert (found.format, found.frames, found.unit) == (format, range(first, first + FRAMES), unit)
    assert found.dt == (dt and pytest.approx(dt, rel=1e-7))
    windows = (range(first + a, first + b) for a, b in ((5, 99), (-9, 2), (2, 5)))
    tracks = Tracks.joined([pickle.loads(pickle.dumps(found)).read(window)[0] for window in windows])
    assert tracks.positions.dtype == torch.float64
    assert paths(tracks.numbers, tracks.frames - first, tracks.positions) == paths(*ROWS.T[:2], ROWS[:, 2:])
    whole = found.read(found.frames)[0]
    assert torch.equal(whole.at(first + 5).numbers, tracks.at(first + 5).numbers)
    return found


def table(path, header, line, rows=ROWS, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = [line(int(k), int(f), x, y, z) for k, f, x, y, z in rows.tolist()]
    path.write_text("\n".join([header, *lines] if header else lines) + "\n", **options)
    return path


def dense():
    positions = np.full((FRAMES, COUNT, 3), np.nan)
    positions[ROWS[:, 1].astype(int), ROWS[:, 0].astype(int)] = ROWS[:, 2:]
    return positions


@pytest.fixture(params=["whole", "in pieces"])
def folder(request, tmp_path, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(spans, "SPAN_BYTES", 900)
        monkeypatch.setattr(archives, "_PIECE_ROWS", 70)
        monkeypatch.setattr(proptv, "_PIECE_TRACKS", 7)
    return tmp_path


@pytest.mark.parametrize(
    ("header", "line", "expected"),
    [
        ("track,frame,x,y,z", "{k},{f},{x},{y},{z}", {}),
        ("z,y,x,mass,frame,particle", "{z},{y},{x},7,{later},{k}", {"first": 100}),
        ("ID,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME", "{k}{f},{k},{x},{y},{z},{t},{f}", {"dt": DT}),
        ("# id t x y z", "{k} {t} {x} {y} {z}", {"dt": DT}),
        ("Run 7\n\nTrack No.;Time [ms];X [mm];Y [mm];Z [mm]", "{k};{ms};{x};{y};{z}", {"dt": DT, "unit": "mm"}),
        ("trajectory\ttime_ms\tx_m\ty_m\tz_m\tnote", "T{k}\t{ms}\t{x}\t{y}\t{z}\tok", {"dt": DT, "unit": "m"}),
        ("id,t (ms),x [mm],y [mm],z [mm]\n,ms,mm,mm,mm", "{k},{ms},{x},{y},{z}", {"dt": DT, "unit": "mm"}),
        ("track,time,x,y,z", "{k},{later},{x},{y},{z}", {"first": 100}),
        ("track,frame,x,y,z,T", "{k},{f},{x},{y},{z},{z}", {}),
    ],
)
def test_tables(folder, header, line, expected):
    def row(k, f, x, y, z):
        text = line.format(k=k, f=f, x=x, y=y, z=z, later=f + 100, t=43.125 + f * DT, ms=4 * f)
        return text.replace(".", ",") if ";" in line else text

    assert_film(table(folder / "tracks.csv", header, row), "table", **expected)


@pytest.mark.parametrize("options", [{"encoding": "utf-16"}, {"encoding": "utf-8-sig", "newline": "\r\n"}])
def test_tables_from_windows(folder, options):
    assert_film(table(folder / "t.csv", "track,frame,x,y,z", "{},{},{},{},{}".format, **options), "table")


def test_a_table_for_each_frame_or_each_track(tmp_path):
    for f in range(FRAMES):
        table(tmp_path / f"a/p_{f + 7}.csv", "id,x,y,z", "{0},{2},{3},{4}".format, ROWS[ROWS[:, 1] == f])
    for k in range(COUNT):
        table(tmp_path / f"b/track{k}.csv", "frame,x,y,z", "{1},{2},{3},{4}".format, ROWS[ROWS[:, 0] == k])
    (tmp_path / "a/notes.txt").write_text("Tuesday")
    assert len(assert_film(tmp_path / "a", "table", first=7).files) == FRAMES
    assert_film(tmp_path / "a/p_9.csv", "table", first=7)
    assert_film(tmp_path / "b", "table")


def test_a_whole_film_does_not_stand_for_those_named_like_it(tmp_path):
    for name in ("run1.csv", "run2.csv"):
        table(tmp_path / name, "track,frame,x,y,z", "{},{},{},{},{}".format)
    assert assert_film(tmp_path / "run2.csv", "table").files == [tmp_path / "run2.csv"]
    with pytest.raises(InputError, match="duplicate rows"):
        open_tracks(tmp_path).read(range(FRAMES))


def test_the_force_follows_its_rows_in_the_unit_of_the_positions(folder):
    path = table(folder / "t.csv", "track,frame,x[mm],y[mm],z[mm],fz [m/s^2],fx", "{0},{1},{2},{3},{4},{2},{1}".format)
    tracks, force = open_tracks(path).read(range(1, 7, 2))
    assert tracks.frames.unique().tolist() == [1, 3, 5]
    np.testing.assert_allclose(force, np.c_[tracks.frames, 0 * tracks.frames, 1000 * tracks.positions[:, 0]])
    assert open_tracks(path).read(range(50, 60))[1].shape == (0, 3)


def test_what_is_taken_on_trust_is_said(tmp_path):
    path = table(tmp_path / "t.csv", "track,frame,x,y,z", lambda k, f, *p: "{},{},{},{},{}".format(k, 3 + 5 * f, *p))
    with pytest.warns(QualityWarning, match="numbered 5 apart"):
        assert_film(path, "table")
    table(path, "track,t,x,y,z", lambda k, f, *p: "{},{:.4f},{},{},{}".format(k, f / 3000, *p))
    with pytest.warns(QualityWarning, match="few digits"):
        found = open_tracks(path)
    assert found.frames == range(FRAMES) and found.dt == pytest.approx(1 / 3000, rel=0.02)
    table(path, "track,frame,x,y,z\n1,0,,,\n2,0,NaN,nan,NA\n-1,0,1,2,3\n-1,0,4,5,6", "{},{},{},{},{}".format)
    with pytest.warns(QualityWarning, match="gaps"):
        assert_film(path, "table")


def test_a_missing_instant_is_a_gap(tmp_path):
    rows = ROWS[ROWS[:, 1] != 3]
    found = open_tracks(table(tmp_path / "t", "id t x y z", lambda k, f, x, y, z: f"{k} {f * DT} {x} {y} {z}", rows))
    assert found.dt == DT and found.read(found.frames)[0].frames.unique().tolist() == [0, 1, 2, 4, 5, 6, 7]


@pytest.mark.parametrize(
    ("header", "line", "cause"),
    [
        ("frame,x,y,z", "{f},{x},{y},{z}", "which track a row belongs"),
        ("track,x,y,z", "{k},{x},{y},{z}", "when a row was taken"),
        ("track,frame,x,y", "{k},{f},{x},{y}", "no z; planar"),
        ("track,frame,x,y,z", "{k},{f},{x},{y},0", "z is 0 in every row"),
        ("track,frame,x,y,z\n4,2,0,0,0", "{k},{f},{x},{y},{z}", "duplicate rows: track 4 .* 2;"),
        ("track,t,x,y,z", "{k},{uneven},{x},{y},{z}", r"not evenly spaced: 0\.0533 follows 0\.04,"),
        ("track,t,x,y,z", "{k},0.{f}000{k:02d},{x},{y},{z}", "some are 1e-06 apart"),
        ("track,frame,t,x,y,z", "{k},{f},{uneven},{x},{y},{z}", "not evenly spaced"),
        ("track,frame,x,y,z", "{k},{f}.5,{x},{y},{z}", "name them `time`"),
        ("track,frame,x,y,z", "{k}.5,{f},{x},{y},{z}", "must be whole"),
        ("track,frame,x,y,z", "{k},{f},{x},{hole},{z}", f"line {len(ROWS) + 1} has 'nan' for y"),
        ("track,frame,x,y,z", "{k}{f},3,{x},{y},{z}", "only one frame"),
        ("track,frame,x,y,z,fx [N]", "{k},{f},{x},{y},{z},1", "each unit of mass"),
        ("track,t [beats],x,y,z", "{k},{f},{x},{y},{z}", "'beats', is not known"),
        ("track,t [s],x,y,z\n,ms,mm,mm,mm", "{k},{f},{x},{y},{z}", "is not known"),
        ("", "{k},{f},{x},{y},{z}", "has no header"),
        ("track,frame,x,y,z", "", "holds no tracks"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(folder, header, line, cause):
    def row(k, f, x, y, z):
        hole = "nan" if [k, f] == ROWS[-1, :2].tolist() else y
        return line.format(k=k, f=f, x=x, y=y, z=z, uneven=round(0.01 * f + 0.0033 * (f > 4), 5), hole=hole)

    with pytest.raises(InputError, match=rf"t\.csv: .*{cause}"):
        open_tracks(table(folder / "t.csv", header, row)).read(range(FRAMES))


def test_other_files_are_refused_with_the_cause(tmp_path, recording):
    (tmp_path / "a.plt").write_bytes(b"#!TDV112\1\0")
    (tmp_path / "a.npz").write_bytes(b"PK\3\4 cut")
    (tmp_path / "empty").mkdir()
    for name, cause in (
        ("a.plt", "as ASCII"),
        ("a.npz", "cut short"),
        ("gone", "check the path"),
        ("empty", "no tracks"),
    ):
        with pytest.raises(InputError, match=cause):
            open_tracks(tmp_path / name)
    with pytest.raises(InputError, match="holds no tracks"):
        open_tracks(recording.parent)
    found = open_tracks(path := table(tmp_path / "t.csv", "track,frame,x,y,z", "{},{},{},{},{}".format))
    path.write_text(path.read_text()[20:])
    with pytest.raises(InputError, match="has changed"):
        found.read(found.frames)


def test_memory_does_not_grow_with_a_tables_length(tmp_path, monkeypatch):
    monkeypatch.setattr(spans, "SPAN_BYTES", 100_000)
    peaks = []
    for frames in (20, 100):
        path = tmp_path / f"{'a' * frames}.csv"
        path.write_text("track,frame,x,y,z\n")
        with path.open("a") as file:
            file.writelines(f"{k},{f},{k}.25,{f}.5,{k + f}.75\n" for f in range(frames) for k in range(500))
        tracemalloc.start()
        found = open_tracks(path)
        assert len(found.read(range(10, 15))[0]) == 2500 and len(pickle.dumps(found)) < 5000
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_archives(folder, save):
    path, (track, frame, x, y, z), positions = folder / "t.npz", ROWS.T, dense()
    save(path, position=positions, fz=positions[..., 0], dt=DT, unit="mm", probes=np.ones((4, 3)))
    tracks, force = assert_film(path, "numpy", DT, "mm").read(range(FRAMES))
    assert torch.equal(force[:, 2], tracks.positions[:, 0]) and not force[:, :2].any()
    save(
        path, **dict(zip("xyz", np.asfortranarray(positions).transpose(2, 0, 1), strict=True)), t=np.arange(FRAMES) * DT
    )
    assert_film(path, "numpy", DT)
    save(path, track=track.astype(">i4"), frame=frame, x=x, y=y, z=z)
    assert_film(path, "numpy")
    save(path, positions=positions.swapaxes(0, 1))
    with pytest.warns(QualityWarning, match="first axis is taken for the tracks"):
        assert_film(path, "numpy")
    positions[3, 5, 1] = np.nan
    for arrays, cause in (
        ({"position": positions}, "track 5 has nan for a position"),
        ({"position": positions[..., :2]}, "planar"),
        ({"position": dense(), "force": np.ones((3, 3))}, "`force` has the shape"),
        ({"position": ROWS[:, 2:], "frame": frame}, "no `track`"),
        ({"position": np.array([[1], None], object)}, "[Oo]bject"),
    ):
        save(path, **arrays)
        with pytest.raises(InputError, match=cause):
            open_tracks(path)


def zone(rows, settings, block=False):
    values = np.c_[rows[:, 2:], np.full(len(rows), 0.05), rows[:, 0]]
    head = (
        f"ZONE {settings}\nI={len(rows)}, J=1, K=1, ZONETYPE = Ordered\nDATAPACKING = {'BLOCK' if block else 'POINT'}\n"
    )
    return head + "".join(" ".join(map(str, row)) + "\n" for row in (values.T if block else values))


@pytest.mark.parametrize("block", [False, True])
def test_tecplot_as_davis_writes_it(folder, block):
    top = 'TITLE = "B00001"\nVARIABLES = "x[mm]" "y[mm]" "z[mm]" "Vx[m/s]" "trackID"\n'
    frames = [ROWS[ROWS[:, 1] == f] for f in range(FRAMES)]
    timed = [
        zone(own, f'T="Snapshot 0000"\nSTRANDID=1, SOLUTIONTIME={43.1247 + f * DT}', block)
        for f, own in enumerate(frames)
    ]
    (path := folder / "all.dat").write_text(top + "".join(timed), newline="\r\n")
    assert_film(path, "Tecplot", DT, "mm")
    path.write_text(top + "".join(zone(own, f'T="Snapshot {f + 3:04d}"', block) for f, own in enumerate(frames)))
    assert_film(path, "Tecplot", None, "mm", first=3)
    path.write_text((top + "".join(timed))[:-30])
    with pytest.raises(InputError, match="cut short"):
        open_tracks(path)
    path.write_text(top.replace("trackID", "I") + "".join(timed))
    with pytest.raises(InputError, match="which track"):
        open_tracks(path)
    for f, own in enumerate(frames):
        (folder / f"B{f + 1:05d}.dat").write_text(top + timed[f])
        (folder / f"C{f + 1:05d}.dat").write_text(top + zone(own, 'T="Snapshot 0000"', block))
    assert_film(folder / "B00002.dat", "Tecplot", DT, "mm")
    assert_film(folder / "C00002.dat", "Tecplot", None, "mm", first=1)


def test_tecplot_with_a_zone_for_each_track(folder):
    tracks = [ROWS[ROWS[:, 0] == k] for k in range(COUNT)]
    zones = [zone(np.c_[own[:, 1] * DT, own[:, 1:]], 'T="track"') for own in tracks]
    (folder / "t.dat").write_text("VARIABLES = x, y, z, u, time\n" + "".join(zones))
    assert_film(folder / "t.dat", "Tecplot", DT)


def test_a_davis_set_is_scaled(tmp_path):
    lvpyio = pytest.importorskip("lvpyio")
    tracks = []
    for own in (ROWS[ROWS[:, 0] == k] for k in range(COUNT)):
        voxels = np.c_[(own[:, 2:] - [-30, 30, 0]) / [0.1, -0.1, 0.2], np.ones(len(own))].astype("f4")
        tracks.append(lvpyio.Track(int(own[0, 1]), voxels.view(lvpyio.particle_t)[:, 0]))
    scales = lvpyio.Scales(*(lvpyio.Scale(a, b, "mm") for a, b in ((0.1, -30), (-0.1, 30), (0.2, 0), (1, 0))))
    lvpyio.write_particles({"times": np.arange(FRAMES) * DT, "tracks": tracks, "scales": scales}, str(tmp_path / "stb"))
    for name in ("stb.set", "stb", ""):
        assert_film(tmp_path / name, "DaVis", DT, "mm")


def test_openlpt_numbers_the_tracks_of_each_file_from_0(folder):
    header = "TrackID,FrameID,WorldX,WorldY,WorldZ,cam0_x(col),cam0_y(row)"
    names = ["LongTrackActive_10", "LongTrackInactive_10", "LongTrackInactive_5"]

    def write(name, rows):
        table(folder / f"{name}.csv", header, lambda k, f, x, y, z: f"{k // 3},{f},{x},{y},{z},1.5,2.5", rows)

    for place, name in enumerate(names):
        write(f"Results/ConvergeTrack/{name}", ROWS[ROWS[:, 0] % 3 == place])
    write("Results/ConvergeTrack/ExitTrack_10", ROWS[:0])
    for stale in ("ConvergeTrack/LongTrackActive_5", "ConvergeTrack/ShortTrackActive_10", "InitialTrack/ExitTrack_3"):
        write(f"Results/{stale}", ROWS[:9])
    assert_film(folder, "OpenLPT", None, "mm")
    with pytest.warns(QualityWarning, match="name its folder"):
        open_tracks(folder / "Results/ConvergeTrack/LongTrackActive_10.csv")


@pytest.mark.parametrize("middle", ["4\t17\t-1\t0.020", "0.1\t0.2\t0.3\t0.0\t0.0\t0.5"])
def test_myptv(folder, middle):
    rows = np.r_[ROWS, np.c_[-np.ones(4), ROWS[:4, 1:] * [0, 1, 1, 1]]]
    path = table(folder / "trajectories", "", f"{{0}}\t{{2}}\t{{3}}\t{{4}}\t{middle}\t{{1}}.000".format, rows)
    assert_film(path, "MyPTV")


def test_proptv(folder):
    (folder / "tracks").mkdir()
    for place, name in enumerate(("tracks", "tracks_broken4", "tracks_initial")):
        with h5py.File(folder / f"tracks/{name}.hdf5", "w") as file:
            for k in range(place % 2, COUNT, 2):
                file[f"track_9_{k // 2}"] = np.pad(ROWS[ROWS[:, 0] == k, 1:], ((0, 0), (0, 14)), constant_values=np.nan)
    assert_film(folder, "proPTV")
    with h5py.File(folder / "other.h5", "w") as file:
        file["u"] = np.ones(3)
    with pytest.raises(InputError, match="no track of proPTV"):
        open_tracks(folder / "other.h5")


def test_openptv_agrees_with_flowtracks(tmp_path):
    chance = np.random.default_rng(1)
    frames = [chance.permutation(ROWS[ROWS[:, 1] == f]) for f in range(-1, FRAMES + 1)]
    for f in range(FRAMES):
        before, after = ({k: row for row, k in enumerate(frames[f + step][:, 0])} for step in (0, 2))
        table(
            tmp_path / f"res/ptv_is.{10001 + f}",
            str(len(frames[f + 1])),
            lambda k, _, x, y, z: f"{before.get(k, -1):4d} {after.get(k, -2):4d} {x:10.3f} {y:10.3f} {z:10.3f}",  # noqa: B023
            frames[f + 1],
        )
    assert_film(tmp_path / "res/ptv_is.10003", "OpenPTV", None, "mm", first=10001)
    ours = assert_film(tmp_path, "OpenPTV", None, "mm", first=10001).read(range(20000))[0]
    theirs = trajectories_ptvis(str(tmp_path / "res/ptv_is.%d"), traj_min_len=2)
    rows = np.concatenate([np.c_[np.full(len(t), k), t.time(), 1000 * t.pos()] for k, t in enumerate(theirs)])
    assert paths(ours.numbers, ours.frames, ours.positions) == paths(*rows.T[:2], rows[:, 2:])
    (tmp_path / "res/ptv_is.10004").unlink()
    cut = open_tracks(tmp_path).read(range(10003, 10006))[0]
    assert cut.lengths().max() == 1
    (tmp_path / "res/ptv_is.10004").write_text("-1\n")
    with pytest.raises(InputError, match=r"10005: links to a particle that ptv_is\.10004 does not have"):
        open_tracks(tmp_path)


def test_real_tracks(real):
    found = open_tracks(real / "rbc_tracers/tracks.npz")
    with np.load(real / "rbc_tracers/tracks.npz") as truth:
        assert (found.frames, found.dt) == (range(9), truth["dt"])
        assert np.array_equal(found.read(range(4, 5))[0].positions, truth["position"][4])
    rows = np.loadtxt(real / "myptv_recording/trajectories")
    rows, tracks = rows[rows[:, 0] >= 0], open_tracks(real / "myptv_recording").read(range(99))[0]
    assert paths(tracks.numbers, tracks.frames, tracks.positions) == paths(rows[:, 0], rows[:, -1], rows[:, 1:4])


@pytest.mark.parametrize(
    ("name", "format", "dt"), [("tecplot", "Tecplot", 1.0), ("davis", "DaVis", 1.0), ("flowtracks", "OpenPTV", None)]
)
def test_our_own_exports_come_back(tmp_path, name, format, dt):
    if name == "davis":
        pytest.importorskip("lvpyio")
    results = shutil.copytree(Path(__file__).parents[1] / "data/format1/film", tmp_path / "results")
    replace_in(results / "summary.json", '"unit": "voxel"', '"unit": "mm"')
    export(results, name, tmp_path / name)
    found, ours = open_tracks(tmp_path / name), read_tracks(results)
    assert (found.format, found.frames, found.dt, found.unit) == (format, range(3), dt, "mm")
    back = found.read(found.frames)[0]
    back, ours = back[back.lengths() > 1], ours[ours.lengths() > 1]  # DaVis keeps no track of one frame
    assert len(ours) and paths(back.numbers, back.frames, back.positions) == paths(
        ours.numbers, ours.frames, ours.positions
    )
