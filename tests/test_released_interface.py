"""A program written against a release keeps working."""

import ast
import json
from pathlib import Path

import pytest
import released

import pymc_ggm as ggm

RELEASES = sorted(Path(__file__).parent.glob("interface_*.json"))


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_released_signatures_and_flags_still_hold(path):
    then = json.loads(path.read_text())
    now = released.signatures(then)
    for command, flags in then.pop("flags").items():
        assert set(flags) <= set(released.flags()[command])
    for name, old in then.items():
        new = {each[0]: each for each in now[name]}
        for position, (parameter, kind, default) in enumerate(old):
            assert new[parameter][1] == kind, (name, parameter)
            assert default in (None, new[parameter][2]), (name, parameter)
            assert kind != "POSITIONAL_OR_KEYWORD" or now[name][position][0] == parameter
        for parameter in set(new) - {each[0] for each in old}:
            assert new[parameter][2] is not None or "VAR" in new[parameter][1], (name, parameter)


def test_every_lazy_name_is_static_too():
    stub = ast.parse(Path(ggm.__file__).with_suffix(".pyi").read_text())
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    # Only `import name as name` re-exports it to a type checker.
    assert sorted(each.asname for node in imports for each in node.names) == sorted(ggm.__all__)
