import pytest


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
