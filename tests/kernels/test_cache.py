"""The cache of compiled kernels, tried on a small package of its own."""

import importlib
import os
import sys
from pathlib import Path

import numba
import pytest

from torchpiv.kernels import cache

HEAD = "from torchpiv.kernels.runtime import inline, serial\n"
FILES = {
    "__init__": "",
    "constant": "STEP = 1\n",
    "helper": HEAD + "from toy.constant import STEP\n@inline\ndef step(x):\n    return x + STEP\n",
    "user": HEAD + "from .helper import step\n@serial\ndef kernel(x):\n    return 10 * step(x)\n",
    "other": HEAD + "@serial\ndef kernel(x):\n    return -x\n",
}


def forget():
    for name in [name for name in sys.modules if name.split(".")[0] == "toy"]:
        del sys.modules[name]


def call(name):
    """The result of a module's kernel at 1 after a fresh import, and whether it came from the cache."""
    forget()
    kernel = importlib.import_module(f"toy.{name}").kernel
    return kernel(1), bool(kernel.stats.cache_hits)


@pytest.fixture
def toy(tmp_path, monkeypatch):
    (tmp_path / "toy").mkdir()
    for name, text in FILES.items():
        (tmp_path / f"toy/{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    yield tmp_path / "toy"
    forget()
    monkeypatch.undo()
    numba.config.reload_config()


def test_an_edit_recompiles_the_kernels_that_inline_it_and_no_others(toy):
    assert [call("user"), call("other"), call("user")] == [(20, False), (-1, False), (20, True)]
    (toy / "constant.py").write_text("STEP = 2\n")
    assert [call("user"), call("other"), call("user")] == [(30, False), (-1, True), (30, True)]
    assert {path.suffix for path in toy.rglob("*")} == {".py"}


def test_the_packages_kernels_depend_on_the_helpers_that_they_import(monkeypatch):
    names = [importlib.import_module(f"torchpiv.kernels.{name}").__name__ for name in ("blur", "claims")]
    before = [cache._folder(name) for name in names]
    for helper, changed in (("simd", [True, False]), ("runtime", [True, True])):
        spec, text, imports = cache._sources[f"torchpiv.kernels.{helper}"]
        monkeypatch.setitem(cache._sources, f"torchpiv.kernels.{helper}", (spec, text + b"#", imports))
        assert [cache._folder(name) != old for name, old in zip(names, before, strict=True)] == changed
    used = Path(sys.modules["torchpiv.kernels.runtime"]._fan_out.stats.cache_path)
    assert Path(cache.__file__).parents[1] not in used.parents


def test_the_variables_choose_the_place_and_other_code_keeps_its_own(toy, tmp_path, monkeypatch):
    (toy / "theirs.py").write_text("import numba\n@numba.njit(cache=True)\ndef kernel(x):\n    return x\n")
    call("other"), call("theirs")
    assert [path.name.split(".")[0] for path in (tmp_path / "xdg").rglob("*.nbi")] == ["other"]
    assert [path.name.split(".")[0] for path in toy.rglob("*.nbi")] == ["theirs"]
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "numba"))
    assert call("other") == (-1, False) and len(list((tmp_path / "numba").rglob("*.nbi"))) == 1


def test_kernels_run_with_nowhere_to_write(toy, tmp_path):
    (tmp_path / "xdg").touch()  # which stops root too
    assert [call("other"), call("other")] == [(-1, False)] * 2


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_entry_is_replaced(toy, suffix):
    call("other")
    next(cache.home().rglob(f"*.{suffix}")).write_bytes(b"\x80")
    assert [call("other"), call("other")] == [(-1, False), (-1, True)]


def test_the_least_recently_used_versions_are_dropped(toy):
    call("other")
    os.utime(next(cache.home().iterdir()), (0, 0))
    for k in range(1, cache.KEPT + 1):
        (cache.home() / f"old-{k}").mkdir()
        os.utime(cache.home() / f"old-{k}", (k, k))
    call("other"), call("user")
    names = {path.name for path in cache.home().iterdir()}
    assert len(names) == cache.KEPT and not names & {"old-1", "old-2"} and call("other") == (-1, True)
