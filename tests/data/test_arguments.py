import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pymc_ggm.data import arguments
from pymc_ggm.data.messages import shell_terms

pytestmark = pytest.mark.quick

NAMES = ("a", "b", "c")
PATH = np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]])
FRAME = pd.DataFrame(PATH, index=NAMES, columns=NAMES)
SHUFFLED = FRAME.loc[["b", "c", "a"], ["c", "a", "b"]]


@pytest.mark.parametrize(
    ("check", "good", "bad"),
    [
        (arguments.positive, [2, 1e-9, np.float32(1), np.array(3.0)], [0, -1.5, np.inf, np.nan]),
        (arguments.probability, [0.5, 1e-12], [0, 1, 1.5, np.nan]),
        (arguments.count, [1, np.int8(4), 1e4], [0, 2.5, np.inf, np.nan]),
    ],
)
def test_numbers(check, good, bad):
    assert [check("x", value) for value in good] == good
    for value in bad:
        with pytest.raises(ValueError, match=f"^x must .* got {value}"):
            check("x", value)
    for value in ["1", None, True, [1, 2]]:
        with pytest.raises(TypeError, match=r"^x must be a number"):
            check("x", value)


def test_choice():
    assert arguments.choice("step", "b", NAMES) == "b"
    for value in ["d", np.zeros(2)]:
        with pytest.raises(ValueError, match="step must be one of 'a', 'b', 'c', got"):
            arguments.choice("step", value, NAMES)


def test_positive_definite():
    assert_array_equal(arguments.positive_definite("phi", [[2, 1], [1, 2]]), [[2, 1], [1, 2]])
    for matrix, message in [
        ([[1, 2], [2, 1]], "smallest eigenvalue is -1"),
        ([[2, 1], [0, 2]], "symmetric"),
        (np.eye(3), r"shape \(2, 2\)"),
        ([1, 2], "square"),
        ("eye", "matrix of numbers"),
    ]:
        with pytest.raises(ValueError, match=f"^phi .*{message}"):
            arguments.positive_definite("phi", matrix, 2)


@pytest.mark.parametrize(
    "edges",
    [
        [("a", "c")],
        [["c", "a"], ["a", "c"]],
        [(0, 2)],
        [("a", 2)],
        ("a", "c"),
        {frozenset("ac")},
        np.array([[2, 0]]),
        PATH,
        PATH.astype(bool).tolist(),
        np.triu(PATH),
        PATH + np.eye(3),
        SHUFFLED,
        nx.Graph([("a", "c")]),
        pd.DataFrame({"node": ["a"], "node_bis": ["c"], "probability": [0.9]}),
    ],
)
def test_ways_to_give_edges(edges):
    assert_array_equal(arguments.edge_mask("required", edges, NAMES), PATH)


@pytest.mark.parametrize("edges", [None, [], np.zeros((3, 3)), np.zeros((0, 2))])
def test_no_edges(edges):
    assert_array_equal(arguments.edge_mask("required", edges, NAMES), np.zeros((3, 3)))


def test_two_variables_leave_no_doubt():
    for edges, joined in [
        ([(0, 1)], 1),
        ([[0, 1], [1, 0]], 1),
        ([[0, 1], [0, 0]], 1),
        (np.zeros((2, 2)), 0),
    ]:
        assert arguments.edge_mask("required", edges, (0, 1))[1, 0] == joined


def test_integer_names_are_not_positions():
    assert_array_equal(arguments.edge_mask("required", [(1, 3)], (1, 2, 3)), PATH)
    with pytest.raises(ValueError, match="names 0"):
        arguments.edge_mask("required", [(0, 2)], (1, 2, 3))


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([("a", "d")], "names 'd', which is not among"),
        ([(0, 3)], "names 3"),
        ([(0, -1)], "names -1"),
        ([("a", "a")], "joins 'a' to itself"),
        ([("a", "b", "c")], "list of pairs"),
        (np.zeros((4, 4)), r"shape \(3, 3\)"),
        (PATH * 0.5, r"only 0 and 1, but entry \('a', 'c'\) is 0.5"),
        ([[0, 1, 0], [0, 0, 0], [1, 0, 0]], "symmetric"),
        (FRAME.rename(columns={"a": "z"}), "names 'z'"),
    ],
)
def test_bad_edges(edges, message):
    with pytest.raises(ValueError, match=f"^required .*{message}"):
        arguments.edge_mask("required", edges, NAMES)


def test_edge_probability():
    assert arguments.edge_probability("r", 0.2, NAMES) == 0.2
    matrix = arguments.edge_probability("r", 0.1 + 0.6 * SHUFFLED, NAMES)
    assert_array_equal(matrix[np.triu_indices(3, 1)], [0.1, 0.7, 0.1])
    with pytest.raises(ValueError, match=r"entry \('a', 'b'\) is 0"):
        arguments.edge_probability("r", PATH * 0.5, NAMES)


def test_adjacency_matrix():
    numbered = nx.Graph([(2, 0)])
    numbered.add_node(1)
    for graph in [PATH, SHUFFLED, nx.from_pandas_adjacency(FRAME), numbered]:
        adjacency = arguments.adjacency_matrix("start", graph, NAMES)
        assert adjacency.dtype == np.int8
        assert_array_equal(adjacency, PATH)
    assert_array_equal(arguments.adjacency_matrix("start", numbered), PATH)
    for graph, message in [
        (np.triu(PATH), "symmetric"),
        (np.ones((3, 3)), "zero diagonal"),
        (2 * PATH, "only 0 and 1"),
        (nx.DiGraph([(0, 1)]), "undirected"),
    ]:
        with pytest.raises(ValueError, match=f"^start .*{message}"):
            arguments.adjacency_matrix("start", graph)


@pytest.mark.parametrize("name", ["max_effort", "--max-effort"])
def test_the_command_line_is_told_of_its_flag(name):
    with shell_terms(), pytest.raises(ValueError, match=r"^--max-effort must be positive"):
        arguments.positive(name, -1)
