from pathlib import Path

import pytest
import torch
from helpers import F64, cloud, twins

from torchpiv import InputError, Tracks
from torchpiv.io import read_tracks, write_tracks
from torchpiv.io.results.particle_files import write_table
from torchpiv.io.results.track_files import TrackTable, as_table


def some(count):
    numbers = torch.arange(count) * 7 + 123 * 10**10 * (torch.arange(count) % 2)
    rest = torch.rand(count, 3, 3, dtype=F64), torch.rand(count, dtype=F64)
    return Tracks(numbers, 0 * numbers + 12, cloud(count), cloud(count, 1e3), cloud(count, -1e6), *rest)


def test_the_kernel_writes_numbers_as_python_does(tmp_path):
    values = torch.randn(6000, 5, dtype=F64) * 10.0 ** torch.randint(-30, 30, (6000, 5)).double()
    values[:8] = torch.tensor([0, 1, -10, 9.9999999999, 1e-4, 99999.9999, 1e100, 1234567], dtype=F64)[:, None]
    values[:, 0] = torch.randint(10**14, (6000,))

    def written():
        write_table(tmp_path / "table.csv", "a,b,c,d,e", values, [15, 10, 7, 3, 1])
        return (tmp_path / "table.csv").read_text()

    fused, plain = twins(written)
    assert fused == plain and plain.count("\n") == 6001


@pytest.mark.parametrize("count", [0, 1, 1500])
def test_tracks_come_back_as_they_were_written(tmp_path, count):
    tracks, path = some(count), tmp_path / "tracks_0012.csv"
    write_tracks(path, tracks)
    assert path.read_text().startswith("track,x,y,z,u,v,w,ax,ay,az,")
    found = read_tracks(path)
    assert torch.equal(found.numbers, tracks.numbers) and torch.equal(found.frames, tracks.frames)
    torch.testing.assert_close(as_table(found)[:, :10], as_table(tracks)[:, :10], rtol=1e-5, atol=0)
    torch.testing.assert_close(found.std, tracks.std, rtol=5e-3, atol=0)
    table = TrackTable(path)
    table.renumber(tracks.numbers.flip(0))
    assert torch.equal(read_tracks(path).numbers, tracks.numbers.flip(0))
    assert torch.equal(table.rows(torch.arange(count)[1::2]).positions, found.positions[1::2])


def test_a_table_that_a_spreadsheet_saved_is_read_or_the_cause_named(tmp_path):
    path = tmp_path / "tracks.csv"
    write_tracks(path, some(4))
    expected, text = read_tracks(path), path.read_text()
    path.write_bytes(text.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"))
    assert torch.equal(as_table(read_tracks(path)), as_table(expected))
    with pytest.raises(InputError, match="has been changed"):
        TrackTable(path)
    path.write_text(text.replace("1230000000007", "1.23E+12").replace("1230000000021", "1.23E+12"))
    with pytest.raises(InputError, match="spreadsheet"):
        read_tracks(path)
    path.write_text("x,y,z\n1,2,3\n")
    with pytest.raises(InputError, match="not a table of tracks"):
        read_tracks(path)


def test_tracks_of_format_1_are_read():
    tracks = read_tracks(Path(__file__).parents[1] / "data/format1/film")
    assert tracks.frames.unique().tolist() == [0, 1, 2] and tracks.lengths().median() == 3
    first, second = (own[own.numbers == tracks.numbers[tracks.lengths() == 3][0]] for own in map(tracks.at, (0, 1)))
    torch.testing.assert_close(first.positions + first.velocities, second.positions, rtol=0, atol=0.1)
