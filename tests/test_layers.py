import ast
from pathlib import Path

import networkx as nx
import pytest

import pymc_ggm

pytestmark = pytest.mark.quick
ROOT = Path(pymc_ggm.__file__).parent
# From the bottom up. Folders in one string stand side by side, and may not import each other.
UPWARD = [
    *("atomic exceptions memory", "compiled", "data", "files datasets", "chordal", "gaussian"),
    *(
        "samplers rows",
        "inference",
        "plugin",
        "results",
        "posterior",
        "summaries",
        "plots",
        "api",
        "__main__",
    ),
]


def imports():
    """Give the dotted name of each module, and of all that it imports."""
    for path in sorted(set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}):
        own = path.relative_to(ROOT.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from ((own, (*node.module.split("."), each.name)) for each in node.names)
            elif isinstance(node, ast.Import):
                yield from ((own, tuple(each.name.split("."))) for each in node.names)


def not_downward(layers, prefix):
    level = {name: index for index, names in enumerate(layers) for name in names.split()}
    at = len(prefix)
    return [
        (own, other)
        for own, other in imports()
        if own[:at] == other[:at] == prefix and other[at:] not in [(), ("__version__",)]
        if own[at] != other[at] and level[other[at]] >= level[own[at]]
    ]


def test_imports_point_down():
    assert not not_downward(UPWARD, ("pymc_ggm",))


def test_summaries_and_plots_import_no_kind_of_sampler():
    above = [other for own, other in imports() if own[1] in ("summaries", "plots")]
    assert above and not [other for other in above if other[1:2] == ("samplers",)]


def test_only_the_plugin_imports_pymc():
    assert {own[1] for own, other in imports() if other[0] in ("pymc", "pytensor")} == {"plugin"}


def test_no_imports_run_in_a_circle():
    graph = nx.DiGraph()
    for own, other in imports():
        is_module = ROOT.parent.joinpath(*other).with_suffix(".py").exists()
        graph.add_edge(own, other if is_module else other[:-1])
    assert len(graph) > 100 and not next(nx.simple_cycles(graph), None)


def test_no_function_uses_the_cache_that_goes_stale():
    assert not [
        (path.name, node.lineno)
        for path in ROOT.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.keyword) and node.arg == "cache"
        if ast.unparse(node.value) != "False"
    ]
