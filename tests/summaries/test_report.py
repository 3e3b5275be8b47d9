"""What a user pastes into a paper, and the tables behind it."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import stated
from known_results import upper

import pymc_ggm as ggm

MARKS = ggm.datasets.marks()
SHORT = {"draws": 200, "chains": 4, "cores": 1, "max_effort": 2.0}
PATH = 0.25 * (np.eye(6, k=1) + np.eye(6, k=-1))


@pytest.fixture(scope="module")
def result():
    return stated.fit(MARKS, r=0.4, random_seed=7, **SHORT)


@pytest.fixture(scope="module")
def groups():
    data = MARKS.assign(room=["<east>", "west"] * 44)
    return stated.fit(data, group="room", graphs="all", tau=0.3, r=0.4, random_seed=1, **SHORT)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_summary_fits_a_screen_and_agrees_with_the_tables(result):
    text, edges = repr(ggm.summary(result)), ggm.edge_summary(result)
    assert len(text.splitlines()) <= 30 and max(map(len, text.splitlines())) <= 100
    assert f"{(edges['verdict'] == 'present').sum()} present" in text and "88 rows of 5" in text
    prior = f"prior probability {edges['prior_probability'][0]:.2g}"
    assert prior in " ".join(text.split()) and "0.4" not in prior
    assert text.startswith("Verdicts") and re.search(r"algebra +analysis .* >", text)


def test_the_methods_say_what_was_run(result, tmp_path):
    methods = ggm.summary(ggm.load(ggm.save(result, tmp_path / "fit.nc"))).methods
    tau = float(result["constant_data"]["tau"])
    for words in (f"estimated tau = {tau:.3g} from the same rows", "fixed r = 0.4", "the seed 7"):
        assert words in methods
    assert f"pymc-ggm {ggm.__version__}" in methods and "arXiv:1003.5851" in methods
    assert "resumed 1 time" in ggm.summary(ggm.resume(result, draws=20, cores=1)).methods


def test_a_seed_that_was_drawn_repeats_the_fit():
    options = {"tau": 1.0, "r": 0.4, "moves": 50, "draws": 100, "cores": 1}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pymc_ggm.api.fit.reviewed", lambda result: result)
        first = stated.fit(MARKS, **options)
        seed = int(re.search(r"the seed (\d+)", ggm.summary(first).methods)[1])
        again = stated.fit(MARKS, random_seed=seed, **options)
    np.testing.assert_array_equal(first["posterior"]["graph"], again["posterior"]["graph"])


def test_faults_come_first_among_the_next_steps():
    skewed = np.exp(MARKS / 8)
    with pytest.warns(UserWarning):
        found = ggm.summary(stated.fit(skewed, tau=1.0, r=0.4, draws=10, moves=1, random_seed=1))
    assert "FAILED" in found.methods and "NOT CONVERGED" in found.methods
    assert "ggm.resume" in found.sections["Next"][-1] and len(found.sections["Next"]) > 1


def test_a_summary_of_groups_names_them_safely(groups):
    found = ggm.summary(groups)
    assert [line.split(":")[0] for line in found.sections["Verdicts"]] == [
        "group '<east>'",
        "group 'west'",
    ]
    assert "<east>" not in found._repr_html_() and "&lt;east&gt;" in found._repr_html_()
    assert "room = west" in ggm.summary(groups, group="west").sections["Data"][0]


def test_sensitivity_gives_the_verdicts_of_enumeration(result):
    table = ggm.prior_sensitivity(result, tau=[30.0], r=[], max_effort=1.0, cores=1)
    exact = upper(ggm.exact_posterior(MARKS, tau=30.0, r=0.4).edge_probabilities.to_numpy())
    assert (np.abs(table["probability"] - exact) < 4 * table["mcse"] + 1e-3).all()
    changed = table[table["changes"]]
    assert len(changed) and (changed["verdict"] != changed["verdict_as_fitted"]).all()


def test_sensitivity_takes_all_groups_from_one_run(groups):
    table = ggm.prior_sensitivity(groups, tau=[], r=[0.1, 0.4], max_effort=1.0, cores=1)
    assert table.groupby(["group", "value"]).size().tolist() == [10] * 4
    means = table.groupby(["value", "group"])["probability"].mean()
    assert (means[0.1] < means[0.4]).all() and not table.query("value == 0.4")["changes"].any()


def partials_of(precision):
    return -upper(precision / np.sqrt(np.outer(*[precision.diagonal()] * 2)))


def test_simulate_keeps_the_weights_of_a_truth(result):
    labelled = pd.DataFrame(PATH + np.eye(6), [*"abcdef"], [*"abcdef"]).iloc[::-1]
    data, graph, precision = ggm.simulate(labelled, 20_000, random_seed=1)
    assert list(data) == [*"abcdef"] and (graph == (PATH > 0)).all()
    np.testing.assert_allclose(partials_of(precision), upper(PATH))
    np.testing.assert_allclose(partials_of(np.linalg.inv(data.cov())), upper(PATH), atol=0.03)

    edges = ggm.edge_summary(result).set_index(["node", "node_bis"])
    pairs = [(a, b) for k, a in enumerate(MARKS) for b in MARKS.columns[k + 1 :]]
    expected = edges["partial_correlation"].where(edges["probability"] > 0.5, 0).loc[pairs]
    for truth in (result, ggm.to_networkx(result)):
        np.testing.assert_allclose(partials_of(ggm.simulate(truth).precision), expected, atol=0.02)
    with pytest.warns(UserWarning, match="draw new weights"):
        ggm.simulate(ggm.to_networkx(result), delta=5)


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        (3 * PATH, "multiplied by less than 0.74"),
        (8 * PATH, "between -1 and 1"),
        (0 * PATH, "not all 0"),
    ],
)
def test_power_refuses_what_is_no_truth(truth, message):
    with pytest.raises(ValueError, match=message):
        ggm.power(truth, 100)


@pytest.mark.slow
def test_power_forecasts_what_new_tables_give():
    forecast = ggm.power(PATH, [100], tables=40, cores=1).loc[100]
    found = []
    for seed in range(40):
        data = ggm.simulate(PATH, 100, random_seed=seed).data
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("pymc_ggm.api.fit.reviewed", lambda result: result)
            edges = ggm.edge_summary(
                stated.fit(data, graphs="all", random_seed=seed, **SHORT), draws=9
            )
        found.append((edges["verdict"] == "present")[edges["node_bis"] - edges["node"] == 1].mean())
    assert 0.2 < np.mean(found) < 0.8
    assert forecast["sensitivity"] == pytest.approx(
        np.mean(found), abs=3.5 * 2**0.5 * forecast["error"]
    )


def test_edges_are_drawn_with_their_intervals(result):
    ax, edges = ggm.plot_edges(result, top=4), ggm.edge_summary(result)
    largest = edges.nlargest(4, "partial_correlation")
    names = [f"{a} – {b}" for a, b in zip(largest["node"], largest["node_bis"], strict=True)]
    assert [each.get_text() for each in ax.get_yticklabels()] == names
    ends = sorted((s[0, 1], s[0, 0], s[1, 0]) for s in ax.collections[0].get_segments())
    np.testing.assert_allclose(np.array(ends)[:, 1:], largest[["lower", "upper"]])


def test_a_layout_is_had_back_and_reused(result, groups):
    first = ggm.plot_graph(result, wording={"algebra": "an open-book exam"})
    second = ggm.plot_graph(groups, group="west", layout=first)
    assert second.node_positions == first.node_positions and list(first.node_positions) == [*MARKS]
    assert second.get_title().startswith("room = west: ")
    [legend] = [each.get_legend() for each in first.child_axes]
    assert [text.get_text() for text in legend.get_texts()] == ["algebra: an open-book exam"]
