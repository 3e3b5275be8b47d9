import re
from pathlib import Path

import pymc_ggm as ggm


def test_api_page_lists_every_public_name():
    page = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^\.\. auto\w+:: (\w+)$", page, re.MULTILINE))
    assert listed == set(ggm.__all__) - {"datasets"}
