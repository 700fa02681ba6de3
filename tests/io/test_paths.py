"""A path means what it says."""

import ntpath
import os
from pathlib import Path, PureWindowsPath

import pytest
from helpers import replace_in

from torchpiv import load_experiment
from torchpiv.io import paths
from torchpiv.io.toml_files import quoted, read_toml


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such names")
@pytest.mark.parametrize(
    "name", ["cam [1]", "cam?", "Ann\u2019s \u201cbest\u201d", "a\u00a0b", " c", "back\\slash", "x#y"]
)
def test_a_name_is_taken_literally(recording, name):
    (recording.parent / "cam1").rename(recording.parent / name)
    (recording.parent / "cam1.txt").rename(recording.parent / name / "[c].txt")
    replace_in(recording, '"cam1/*.tif"', quoted(f"{name}/*.tif"))
    text = recording.read_text().replace('"cam1.txt"', quoted(f"{name}/[c].txt"))
    recording.write_text(text, encoding="utf-8")
    found = load_experiment(recording)
    assert len(found) == 2 and found.file(0, 0).parent.name == found.calibrations[0].parent.name == name


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r"'\\server\share\cam1\*.tif'", r"\\server\share\cam1\*.tif"),
        (r'"\\\\server\\share\\cam1\\*.tif"', r"\\server\share\cam1\*.tif"),
        (r'"\\server\share\cam1\*.tif"', r"\\server\share\cam1\*.tif"),
        (r'"\\nas\tank\run\b1.tif"', r"\\nas\tank\run\b1.tif"),
        (r'"D:\new\t1.tif"', r"D:\new\t1.tif"),
    ],
)
def test_windows_paths_keep_their_share_and_their_backslashes(tmp_path, monkeypatch, written, meant):
    (tmp_path / "e.toml").write_text(f"images = [\n  {written},\n]\n")
    assert read_toml(tmp_path / "e.toml") == {"images": [meant]}
    monkeypatch.setattr(paths, "Path", PureWindowsPath)
    start, parts = paths._split(PureWindowsPath("C:/work"), meant)
    assert start.anchor == PureWindowsPath(meant).anchor and str(start.joinpath(*parts)) == meant


def test_init_names_a_file_on_another_drive_in_full(cli, recording, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="mount") as refusal:
        ntpath.relpath("D:/images", "C:/work")

    def across_drives(*_):
        raise refusal.value

    expected = load_experiment(recording)
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", across_drives)
        assert cli("init", recording.parent, "--out", tmp_path / "far/experiment.toml")[0] == 0
    assert Path(read_toml(tmp_path / "far/experiment.toml")["camera"][0]["images"]).is_absolute()
    assert load_experiment(tmp_path / "far").sources[3].frames == expected.sources[3].frames
