"""A program written for a release runs on every later one.

`python tests/test_released_api.py > tests/data/api/VERSION.json` records a release.
0.1.0.json is of commit 5ee3e36, and 0.4.0.json of commit 5d6b8fc.
"""

import argparse
import dataclasses
import inspect
import json
import re
from importlib import import_module
from pathlib import Path
from unittest import mock

import pytest

import torchpiv
import torchpiv.cli

RELEASES = sorted((Path(__file__).parent / "data" / "api").glob("*.json"))
EMPTY = "required"


def parameters(function):
    """Name, kind and default of each; a default that is no plain value only counts as being there."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a cached property, or a built-in
        return []
    plain = int | float | str | slice | None
    return [
        [
            p.name,
            p.kind.name,
            EMPTY if p.default is p.empty else repr(p.default) if isinstance(p.default, plain) else "...",
        ]
        for p in found
    ]


def members(kind):
    """The public members that the package gives a class, with the parameters of those that are methods."""
    names = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for base in kind.__mro__:
        if base.__module__.startswith("torchpiv"):
            names |= {*vars(base), *inspect.get_annotations(base)}
    found = {name: getattr(kind, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: parameters(value) if inspect.isroutine(value) else [] for name, value in found.items()}


def names():
    """Every public name and member, with its parameters."""
    found = {}
    for module in ["torchpiv", *(f"torchpiv.{layer}" for layer in torchpiv._LAYERS)]:
        for name in import_module(module).__all__:
            value = getattr(import_module(module), name)
            own = callable(value) and getattr(value, "__module__", "").startswith("torchpiv")
            found[f"{module}.{name}"] = parameters(value) if own else []
            if own and inspect.isclass(value):
                found |= {f"{module}.{name}.{member}": given for member, given in members(value).items()}
    return found


def flags():
    """For each command, every flag and positional argument: how many values it takes, its default, if it is needed."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as parse:
        with pytest.raises(SystemExit):
            torchpiv.cli.main([])
        parser = parse.call_args.args[0]
    commands = {"": parser, **next(action.choices for action in parser._actions if action.dest == "command")}
    return {
        f"{command} {flag}": [action.nargs, str(action.default), action.required]
        for command, own in commands.items()
        for place, action in enumerate(a for a in sorted(own._actions, key=lambda a: bool(a.option_strings)))
        for flag in action.option_strings or [f"{place}:{action.dest}"]
    }


def imports():
    """What the README, the docs, the notebooks and the examples import, by module."""
    root, found = Path(torchpiv.__file__).parents[1], {}
    for path in [
        root / "README.md",
        *root.glob("docs/*.md"),
        *root.glob("notebooks/*.ipynb"),
        *root.glob("examples/*.py"),
    ]:
        for module, listed in re.findall(r"from (torchpiv[\w.]*) import ([\w, ]+)", path.read_text(encoding="utf-8")):
            found[module] = sorted({*found.get(module, ()), *re.findall(r"\w+", listed)})
    return found


def accepts(new, old):
    """Whether every call that suited the `old` parameters means the same to the `new` ones."""
    placed, now = ([p[0] for p in given if p[1] != "KEYWORD_ONLY"] for given in (old, new))
    by_name = {name: (kind, default) for name, kind, default in new}
    kept = all(name in by_name and default in (EMPTY, by_name[name][1]) for name, _, default in old)
    optional = {p[0] for p in old if p[2] == EMPTY} >= {p[0] for p in new if p[2] == EMPTY and "VAR" not in p[1]}
    return now[: len(placed)] == placed and kept and optional


def test_a_changed_signature_is_noticed():
    old = parameters(lambda a, b=1: None)
    assert accepts(parameters(lambda a, b=1, c=2: None), old)
    broken = (
        lambda a, b=2: None,
        lambda a, c=1: None,
        lambda a, b: None,
        lambda a, *, b=1: None,
        lambda a, b=1, *, c: None,
    )
    assert not any(accepts(parameters(function), old) for function in broken)


def test_every_release_has_its_record():
    assert {path.stem for path in RELEASES} >= {"0.1.0", "0.2.0", "0.3.0", "0.4.0"}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_parameter_member_and_flag_is_still_there(release):
    then, now, options = json.loads(release.read_text()), names(), flags()
    assert len(then["names"]) > 300 and len(then["flags"]) > 50
    assert [name for name, old in then["names"].items() if name not in now or not accepts(now[name], old)] == []
    assert [flag for flag, old in then["flags"].items() if options.get(flag) != old] == []
    assert [
        flag
        for flag in options
        if options[flag][2] and flag not in then["flags"] and flag.split()[0] + " -h" in then["flags"]
    ] == []


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_what_a_releases_documentation_imports_still_imports(release):
    listed = json.loads(release.read_text())["imports"]
    assert listed and all(hasattr(import_module(module), name) for module in listed for name in listed[module])


def test_the_installed_script_keeps_its_entry_point():
    assert callable(torchpiv.cli.script)


if __name__ == "__main__":
    groups = {"names": names(), "flags": flags(), "imports": imports()}
    lines = {
        g: ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in group.items()) for g, group in groups.items()
    }
    print("{" + ",\n".join(f'"{group}": {{\n{text}\n}}' for group, text in lines.items()) + "}")
