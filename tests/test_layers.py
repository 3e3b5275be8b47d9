import ast
from pathlib import Path

import pymc_ggm

ROOT = Path(pymc_ggm.__file__).parent
UPWARD = [
    *("exceptions", "input", "datasets", "chordal", "gaussian", "kernels"),
    *("compat", "distributions", "steps", "inference", "results", "front", "__main__"),
]


def test_imports_point_down():
    upward = []
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        own = UPWARD.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pymc_ggm."):
                upward += [(path.name, node.module)] * (
                    UPWARD.index(node.module.split(".")[1]) > own
                )
    assert not upward
