"""Where compiled kernels are kept: in the user's cache, under a digest of all the source that went into them.

numba's own choice is the package's folder, which then outlives an uninstall, and it watches only the kernel's own
file. Its settings are left alone here, so other code caches where it always did.
"""

import hashlib
import os
import re
import shutil
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

KEPT = 100  # folders, each for one version of one module; the least recently used go first
_IMPORT = re.compile(r"(?m)^(?:from ([\w.]+) )?import (\([^)]*\)|.*)")  # parsing would slow every start
_sources: dict[str, tuple[object, bytes, list[str]]] = {}


def home() -> Path:
    """The folder for all compiled kernels."""
    config: Any = numba.config
    chosen = os.environ.get("NUMBA_CACHE_DIR") or config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME")
    return Path(chosen or Path.home() / ".cache").absolute() / "torchpiv" / "kernels"


def _source(name: str) -> tuple[bytes, list[str]]:
    """A loaded module's text, and the modules of its package that it imports.

    Each is read once for each load, since a later edit is not what this process compiles.
    """
    module = sys.modules[name]
    if name not in _sources or _sources[name][0] is not module.__spec__:
        text, names = Path(module.__file__ or "").read_bytes(), []
        for origin, listed in _IMPORT.findall(text.decode()):
            parent = [resolve_name(origin, module.__package__)] if origin else []
            names += parent + [".".join([*parent, word]) for word in re.findall(r"[\w.]+", listed)]
        own = [other for other in names if other in sys.modules and other.split(".")[0] == name.split(".")[0]]
        _sources[name] = module.__spec__, text, own
    return _sources[name][1:]


def _folder(name: str) -> Path:
    """The folder for the kernels of module `name`, as it and all that it imports now stand."""
    digest, modules = hashlib.sha256(f"{sys.version} {numba.__version__}".encode()), [name]
    for module in modules:
        text, imports = _source(module)
        digest.update(text)
        modules += [other for other in dict.fromkeys(imports) if other not in modules]
    return home() / f"{name.rpartition('.')[2]}-{digest.hexdigest()[:16]}"


def _prune(folder: Path) -> None:
    for old in sorted(folder.iterdir(), key=lambda path: path.stat().st_mtime, reverse=True)[KEPT:]:
        shutil.rmtree(old, ignore_errors=True)


class _Locator(caching._CacheLocator):
    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._py_file, self._line, self._folder = file, function.__code__.co_firstlineno, _folder(function.__module__)

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> "_Locator":
        return cls(py_func, py_file)

    def get_cache_path(self) -> str:
        return str(self._folder)

    def get_source_stamp(self) -> str:
        return self._folder.name

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Implementation(caching.CompileResultCacheImpl):
    _locator_classes: Any = (_Locator,)


class _Files(caching.IndexDataCacheFile):
    """numba numbers its files, so two processes that compile different signatures at once could take the same one."""

    def _data_name(self, number: int) -> str:
        return str(super()._data_name(uuid.uuid4().int >> 64))  # type: ignore[misc,unused-ignore]


class _Cache(caching.FunctionCache):
    """A cache that processes can share, and whose faults cost a compilation, never the run."""

    _impl_class = _Implementation

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        own: Any = self._impl  # type: ignore[attr-defined,unused-ignore]
        self._cache_file = _Files(self.cache_path, own.filename_base, own.locator.get_source_stamp())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError):
            os.utime(self.cache_path)
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # no place to write, a full disk, or a damaged index that could not be replaced
            super().save_overload(sig, data)
            _prune(home())


def keep(kernel: Any, function: Callable[..., Any]) -> Any:
    """Have `kernel`, numba's dispatcher of `function`, keep what it compiles, if there is a home and a source file."""
    with suppress(OSError, RuntimeError, AttributeError):
        kernel._cache = _Cache(function)
    return kernel
