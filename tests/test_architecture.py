"""Who may import whom, and what names may refer to."""

import ast
import pkgutil
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import torchpiv

ROOT = Path(torchpiv.__file__).parent
# Each imports only from those before it. Those joined by a bar stand side by side.
LAYERS = (
    "version errors core kernels neighbors optim walls cameras imaging plates reconstruction|flow tracking fluid "
    "methods analysis|synthetic training|io report pipeline cli __init__ __main__"
)
RANKS = {layer: rank for rank, level in enumerate(LAYERS.split()) for layer in level.split("|")}
# The other rooms of its layer that each room may use.
ROOMS = {
    "reconstruction": {
        "search": [],
        "adaptive": ["search"],
        "paper": ["search"],
        "self_calibration": ["search", "adaptive"],
    },
    "flow": {"variational": [], "field": [], "pairing": ["field"]},
    "tracking": {"smoothing": [], "sequence": ["smoothing"]},
    "io": {
        "images": [],
        "results": [],
        "tracks": ["results", "images"],
        "cameras": ["images"],
        "projects": ["images", "cameras"],
        "exports": ["results", "images"],
    },
    "pipeline": {"campaign": []},
}
OWNERS = {"numba": "kernels", "llvmlite": "kernels", "pykeops": "neighbors"}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ((*node.module.split("."), alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)


@pytest.fixture(scope="module")
def modules():
    return {path.relative_to(ROOT).with_suffix("").parts: set(imported(path)) for path in ROOT.rglob("*.py")}


@pytest.fixture(scope="module")
def edges(modules):
    """Each module of the package with each that it imports."""
    return [
        (own, next(m for path in (name[1:], name[1:-1]) for m in (path, (*path, "__init__")) if m in modules))
        for own, names in modules.items()
        for name in names
        if name[0] == "torchpiv"
    ]


def test_layers_import_one_way(edges):
    assert [(a, b) for a, b in edges if a[0] != b[0] and RANKS[b[0]] >= RANKS[a[0]]] == []


def test_flow_knows_nothing_of_images(edges):
    beneath = {"errors", "core", "kernels", "neighbors", "optim", "walls", "flow"}
    assert {b[0] for a, b in edges if a[0] == "flow"} <= beneath


def test_rooms_keep_apart(modules, edges):
    assert {own[:2] for own in modules if len(own) > 2} == {(layer, room) for layer in ROOMS for room in ROOMS[layer]}
    within = [(a, b) for a, b in edges if a[0] == b[0] and len(a) > 2 and len(b) > 2]
    assert within and [(a, b) for a, b in within if b[1] not in [a[1], *ROOMS[a[0]][a[1]]]] == []


def test_no_module_imports_itself_through_others(edges):
    graph = TopologicalSorter()
    for a, b in edges:
        graph.add(a, b)
    assert len(list(graph.static_order())) > 100  # a cycle raises


def test_heavy_libraries_have_one_owner(modules):
    assert [own for own, names in modules.items() for name in names if OWNERS.get(name[0], own[0]) != own[0]] == []


def test_the_pipeline_names_no_method_but_the_defaults(modules):
    methods = {type(stage).__name__ for stages in torchpiv.pipeline.METHODS.values() for stage in stages}
    loops = torchpiv.reconstruction.Loop.__subclasses__() + torchpiv.reconstruction.FrameFit.__subclasses__()
    methods |= {loop.__name__ for loop in loops}
    users = {own for own, names in modules.items() if methods & {name[-1] for name in names}}
    assert {own for own in users if own[0] in ("tracking", "io", "report", "pipeline", "cli")} == {
        ("pipeline", "settings")
    }


def resolves(name):
    try:
        pkgutil.resolve_name(f"torchpiv.{name}")
    except (ImportError, AttributeError):
        return False
    return True


def test_the_package_paths_that_kernels_name_exist():
    named = {
        name
        for path in (ROOT / "kernels").glob("*.py")
        for name in re.findall(r"`(?:torchpiv\.)?(\w+(?:\.\w+)+)`", path.read_text(encoding="utf-8"))
        if name.partition(".")[0] in RANKS
    }
    assert len(named) > 10
    assert [name for name in sorted(named) if not resolves(name)] == []


def test_no_two_classes_share_a_name():
    places = defaultdict(list)
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(path.relative_to(ROOT).as_posix())
    assert len(places) > 100
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}
