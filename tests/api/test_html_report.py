"""The page that `report` writes, and the prose that it shares with `summary`."""

import json
import re
import warnings
from html.parser import HTMLParser
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import stated
from known_results import result_of
from scipy import stats
from scipy.special import expit

import pymc_ggm as ggm
from pymc_ggm.samplers.spike_slab.hyperprior import log_hyperprior

SAVED = Path(__file__).parents[1] / "results"
SHORT = {"graphs": "all", "chains": 2, "draws": 40, "tune": 40, "moves": 10, "cores": 1}
NAMES = ["<script>", "=1+1", r"$x_{\b$", "{{ 7 * 7 }}"]
PEOPLE = ["Subject one", "Subject o'two", "Subject <three>", "Subject four", "Subject five"]


class Page(HTMLParser):
    """A report as a browser reads it."""

    def __init__(self, result, folder, **options):
        super().__init__()
        self.tags, self.links, self.texts, self.rows = [], [], [], []
        self.path = ggm.report(result, folder / "report.html", **options)
        self.feed(self.path.read_text("utf-8"))
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]
        self.rows += [[]] * (tag == "tr")

    def handle_data(self, data):
        self.texts.append(data)
        if self.lasttag == "td" and data.strip():
            self.rows[-1].append(data)


def quietly(data, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return stated.fit(data, random_seed=1, **SHORT | options)


@pytest.fixture(scope="module")
def diary():
    """300 rows: 50 are empty, 3 more have a gap, and 2 lack a covariate."""
    rng, rows = np.random.default_rng(0), np.zeros((300, 4))
    for k in range(1, 300):
        rows[k] = rng.normal(size=4) + 0.8 * rows[k - 1, 0] * np.array([0, 1, 0, 0])
        rows[k, 3] += rows[k, 2]
    rows[::6], rows[[1, 8, 15], 0] = np.nan, np.nan
    frame = pd.DataFrame(rows, columns=NAMES).assign(
        who=np.repeat(PEOPLE, 60), when=np.tile(np.arange(60), 5), dose=rng.normal(size=300)
    )
    frame.loc[[100, 200], "dose"] = np.nan
    roles = {"subject": "who", "time": "when", "covariates": ["dose"]}
    return quietly(frame, lags=1, missing="impute_nodes", **roles)


@pytest.fixture(scope="module")
def groups():
    data = ggm.datasets.marks().assign(room=["<east>", "west"] * 44)
    return quietly(data, group="room", required=[("vectors", "algebra")], similarity=0.3)


def with_warnings(result, *texts):
    result = result.copy(deep=True)
    attrs = result["constant_data"].attrs
    attrs["settings"] = json.dumps(json.loads(attrs["settings"]) | {"warnings": texts})
    return result


def test_a_page_needs_nothing_else_and_keeps_names_as_text(diary, tmp_path):
    page, edges = Page(diary, tmp_path), ggm.edge_summary(diary)
    assert "script" not in page.tags and page.tags.count("img") == 3 and not plt.get_fignums()
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    for edge in edges.itertuples():
        numbers = (edge.partial_correlation, edge.lower, edge.upper, edge.probability)
        cells = [edge.node, edge.node_bis, *(f"{each:z.3f}" for each in numbers)]
        assert cells in [row[:2] + row[3:7] for row in page.rows]
    assert ["<script>", "=1+1", "1"] in [row[:3] for row in page.rows if "present" in row]
    assert all(each in page.text for each in ggm.summary(diary).methods.split("\n\n"))


def test_a_page_names_no_subject_even_if_a_warning_does(diary, tmp_path):
    warning = "The model's rows of {} are odd in '=1+1' and 'dose'; pass family='copula'."
    page = Page(with_warnings(diary, warning.format(", ".join(map(repr, PEOPLE)))), tmp_path)
    assert warning.format("…, …, …, …, …") in page.text
    assert not any(name in page.text for name in PEOPLE)


def test_a_summary_shows_the_warnings_of_its_fit(tmp_path):
    with pytest.warns(UserWarning) as given:
        result = stated.fit(np.exp(ggm.datasets.marks() / 8), random_seed=1, **SHORT)
    found = ggm.summary(ggm.load(ggm.save(result, tmp_path / "fit.nc")))
    assert found.sections["Warnings"] == [str(each.message) for each in given]
    assert "FAILED" in Page(result, tmp_path).text.partition("The model, and why")[0]


def test_the_methods_count_only_the_rows_that_were_modelled(diary):
    methods = ggm.summary(diary).methods
    for words in ("248 rows of 4 variables, from 5 subjects", "3 missing cells", "50 empty rows"):
        assert words in methods
    assert "dropped 2 " in methods


def test_the_methods_say_what_was_chosen_from_the_data():
    ratings = ggm.datasets.marks() // 35
    methods = ggm.summary(quietly(ratings, family=None)).methods
    assert re.search(
        r"chose .*the distribution of the rows, because .*few distinct values", methods
    )


@pytest.mark.parametrize("name", ["diary", "groups"])
def test_the_methods_are_sentences_whose_citations_are_listed(name, request):
    paragraph, *references = ggm.summary(request.getfixturevalue(name)).methods.split("\n\n")
    assert not re.search(r"\. [a-z]|, with .*, with [^.]*, with", paragraph.replace("et al.", ""))
    cited = set(re.findall(r"(?:\(|; )([A-Z]\w+)[\w ,]* (\d{4})", paragraph))
    assert cited == {re.match(r"(\w+),.*?\((\d{4})\)\. ", each).groups() for each in references}
    assert ("Wang", "2015") in cited


def test_the_methods_state_the_hyperprior_that_was_used(groups):
    methods = ggm.summary(groups).methods
    assert "integrated out tau (posterior median" in methods
    shapes = np.array(re.findall(r"Beta\((.*?), (.*?)\)", methods), float)
    weight = float(re.search(r"with the weight (\S+),", methods).group(1))
    found = re.search(r"about log (\S+), .*? of (\S+) below and (\S+) above", methods)
    mode, below, above = map(float, found.groups())
    x = np.linspace(-3, 1, 9)
    of_chance, of_tau = log_hyperprior(x, x, 5)
    density = stats.beta(*shapes.T).pdf(expit(x)[:, None]) @ [weight, 1 - weight]
    assert np.ptp(of_chance - np.log(density * expit(x) * expit(-x))) < 1e-9
    offset = x - np.log(mode)
    np.testing.assert_allclose(of_tau, -0.5 * (offset / np.where(offset < 0, below, above)) ** 2)


def test_a_summary_lists_lagged_effects(diary):
    assert re.search(r"Strongest lagged effects\n.*\n *<script> +=1\+1", repr(ggm.summary(diary)))


def test_groups_are_named_and_a_required_edge_prints_no_nan(groups, tmp_path):
    page, found = Page(groups, tmp_path), ggm.summary(groups)
    assert "'<east>' (44 rows) and 'west' (44 rows)" in found.methods
    assert "room = <east>" in page.text and "Differences between groups" in page.text
    assert re.search(r"vectors +algebra .* n/a", repr(found))
    for text in (page.text, repr(found), found._repr_html_()):
        assert not re.search(r"\bnan\b", text, re.IGNORECASE)


def test_a_result_without_its_rows_has_a_page(diary, tmp_path):
    without = diary.copy()
    del without["observed_data"]
    shared = ggm.load(ggm.save(diary, tmp_path / "shared.nc", rows=False))
    with warnings.catch_warnings(action="ignore", category=ggm.DataWarning):
        bare = Page(without, tmp_path).text
    text = Page(shared, tmp_path).text
    assert "of 6 pairs" in bare and "has lost its rows" in bare
    assert "248 rows of 4 variables" in text and "of 16 lagged effects" in text
    assert not any(name in bare + text for name in PEOPLE)


@pytest.mark.parametrize("name", ["1", "2_copula", "3_model", "3_factors"])
def test_old_results_have_a_page(name, tmp_path):
    result = ggm.load(SAVED / f"format_{name}.nc")
    page = Page(result, tmp_path)
    assert f"of {len(ggm.edge_summary(result))} pairs" in page.text
    assert not re.search(r"\bnan\b|\. [a-z]", ggm.summary(result).methods.partition("\n")[0])


def test_the_advice_for_a_model_is_not_to_resume():
    steps = " ".join(ggm.summary(ggm.load(SAVED / "format_3_model.nc")).sections["Next"])
    assert "pm.sample" in steps and "resume" not in steps


def test_a_long_table_is_cut_and_says_so(tmp_path):
    chain = (np.eye(45, k=1) + np.eye(45, k=-1)).astype(np.int8)
    page = Page(result_of(np.broadcast_to(chain, (1, 4, 45, 45))), tmp_path)
    assert "the first 150 of 990" in page.text and "the first 40 of 45" in page.text
    assert len(page.rows) < 300


@pytest.mark.quick
def test_a_file_that_is_no_report_is_not_replaced(tmp_path):
    (table := tmp_path / "data.csv").write_text("a,b")
    with pytest.raises(FileExistsError, match="is no report"):
        ggm.report(ggm.load(SAVED / "format_1.nc"), table)
    assert table.read_text() == "a,b"
