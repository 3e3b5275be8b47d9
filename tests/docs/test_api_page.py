import ast
import re
from pathlib import Path

import pytest

import pymc_ggm as ggm

pytestmark = pytest.mark.quick
DOCS = Path(__file__).parents[2] / "docs"


def test_the_api_page_lists_every_public_name():
    cells = re.findall(r"^\| (`.*?) \|", (DOCS / "api.md").read_text("utf-8"), re.MULTILINE)
    assert set(re.findall(r"`(\w+)`", " ".join(cells))) == set(ggm.__all__)


def test_the_manual_has_every_signature():
    page = (DOCS / "signatures.rst").read_text("utf-8")
    listed = set(re.findall(r"^\.\. auto\w+:: (\w+)$", page, re.MULTILINE))
    assert listed == set(ggm.__all__) - {"datasets"}


def test_every_lazy_name_is_static_too():
    stub = ast.parse(Path(ggm.__file__).with_suffix(".pyi").read_text())
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    # Only `import name as name` re-exports it to a type checker.
    assert sorted(each.asname for node in imports for each in node.names) == sorted(ggm.__all__)
