import base64
import json
import re
import shutil
import subprocess

import pytest
import torch
from helpers import tensor

from torchpiv import load_experiment, read_tracks, run
from torchpiv.synthetic import make_scene


@pytest.mark.slow
def test_the_report_is_self_contained_and_file_names_stay_text(cli, scene, tmp_path):
    path = scene.save(tmp_path / "<img src=x onerror=alert(1)>&")
    assert cli("run", path, "--out", tmp_path / "out")[0] == 0
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<img src=x" not in page and "&lt;img src=x onerror=alert(1)&gt;&amp;" in page
    assert page.count("<img ") == page.count('src="data:image/png') == 38 and "http" not in page.split("base64")[0]
    assert all(
        word in page
        for word in ("Disparity", "background", "model", "residual", "Standard deviation of w", "Particles of frame 0")
    )


# Steps through time, moves the slice, and writes what is then drawn into the page's title.
DRIVER = """<script type="module">
const scene = document.getElementById("scene"), seen = [];
const until = async (done) => { while (!done()) await new Promise((resolve) => setTimeout(resolve, 20)); };
await until(() => scene.dataset.frame);
for (const [time, axis, level] of [[0, 2, 0], [2, 0, 100]]) {
  Object.entries({time, axis, level}).forEach(([id, value]) => document.getElementById(id).value = value);
  delete scene.dataset.frame;
  document.getElementById("time").dispatchEvent(new Event("input"));
  await until(() => scene.dataset.frame);
  const [, heads, slice] = scene.data;
  seen.push({heads: [heads.x, heads.y, heads.z], speeds: heads.marker.color, level: slice["xyz"[axis]].flat()});
}
const bars = document.getElementById("histogram").data[0].y, drawn = !!scene.querySelector("canvas");
document.title = btoa(JSON.stringify({seen, bars, drawn}));
</script>"""


@pytest.mark.slow
def test_the_view_of_a_film_works_in_a_browser(tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("Chromium is not installed")
    summary = run(load_experiment(make_scene((96, 80, 48), 0.02, frames=4).save(tmp_path)), tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert len(page) < 15e6 and not re.search(r"https?://|<script[^>]* src=", page)
    (tmp_path / "driven.html").write_text(page + DRIVER, encoding="utf-8")
    options = "--headless --no-sandbox --disable-background-networking --enable-unsafe-swiftshader --dump-dom"
    options += f" --virtual-time-budget=60000 --no-proxy-server --user-data-dir={tmp_path / 'profile'}"
    command = [browser, *options.split(), "--host-resolver-rules=MAP * ~NOTFOUND", (tmp_path / "driven.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=180).stdout
    found = json.loads(base64.b64decode(re.search(r"<title>(.*?)</title>", shown)[1]))
    assert found["drawn"] and found["bars"] == list(summary["track_lengths"].values())
    for frame, level, seen in zip((0, 2), (-24, 48), found["seen"], strict=True):
        tracks = read_tracks(tmp_path / "out").at(frame)
        tracks = tracks[tracks.numbers.argsort()]
        torch.testing.assert_close(tensor(seen["heads"]).T, tracks.positions, rtol=0, atol=0.002)
        torch.testing.assert_close(tensor(seen["speeds"]), tracks.velocities.norm(dim=1), rtol=1e-5, atol=0)
        assert set(seen["level"]) - {None} == {level}
