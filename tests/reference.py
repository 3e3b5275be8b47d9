"""Exact figures from an independent enumeration; the scatter is (n - 1) x correlation."""

COUNTS_BY_EDGES = {
    2: [1, 1],
    3: [1, 3, 3, 1],
    4: [1, 6, 15, 20, 12, 6, 1],
    5: [1, 10, 45, 120, 195, 180, 140, 90, 30, 10, 1],
    6: [1, 15, 105, 455, 1320, 2526, 3085, 3255, 3000, 2235, 1206, 615, 260, 60, 15, 1],
}

# Labelled chordal graphs by number of vertices: OEIS A058862.
TOTAL_COUNTS = {
    1: 1,
    2: 2,
    3: 8,
    4: 61,
    5: 822,
    6: 18154,
    7: 617675,
    8: 30888596,
    9: 2192816760,
    10: 215488096587,
    11: 28791414081916,
    12: 5165908492061926,
    13: 1234777416771739141,
}

# (tau, r) at delta = 1.
MAXIMUM_LIKELIHOOD = {
    "frets": {"paper_prior": [1.2639, 1.0], "normalized_prior": [1.2639, 1.0]},
    "marks": {"paper_prior": [2.0166, 0.8117], "normalized_prior": [1.9429, 0.7604]},
    "fowl_bones": {"paper_prior": [0.7165, 0.7532], "normalized_prior": [0.7022, 0.7167]},
}

# top: (edges, probability, log marginal likelihood). edge_probabilities: upper triangle by row.
POSTERIORS = {
    "frets_jones": {
        "dataset": "frets",
        "arguments": {"prior": "jones"},
        "top": [
            (["l1-b1", "l1-l2", "l1-b2", "b1-b2", "l2-b2"], 0.128629, -121.72734964),
            (["l1-b1", "l1-l2", "b1-l2", "b1-b2", "l2-b2"], 0.118447, -121.80981507),
            (["l1-b1", "l1-l2", "l1-b2", "b1-l2", "l2-b2"], 0.097946, -121.99987177),
        ],
        "graphs_above_0_001": 27,
        "edge_probabilities": [0.83819, 0.69842, 0.67518, 0.64037, 0.69994, 0.98387],
    },
    "frets_carvalho_scott": {
        "dataset": "frets",
        "arguments": {"prior": "carvalho_scott"},
        "top": [
            (["l1-b1", "l1-l2", "l1-b2", "b1-b2", "l2-b2"], 0.115752, -117.99000919),
            (["l1-b1", "l1-l2", "l1-b2", "b1-l2", "b1-b2", "l2-b2"], 0.109321, -119.83892332),
            (["l1-b1", "l1-l2", "b1-l2", "b1-b2", "l2-b2"], 0.107505, -118.06391514),
        ],
        "graphs_above_0_001": 22,
        "edge_probabilities": [0.88625, 0.64739, 0.60828, 0.55756, 0.65563, 0.99899],
    },
    "frets": {
        "dataset": "frets",
        "arguments": {"tau": 0.3925, "r": 0.6052},
        "top": [
            (["l1-b1", "l1-l2", "l1-b2", "b1-b2", "l2-b2"], 0.109841, -120.1731598),
            (["l1-b1", "l1-b2", "b1-b2", "l2-b2"], 0.104073, -119.79992625),
            (["l1-b1", "l1-l2", "b1-l2", "b1-b2", "l2-b2"], 0.099692, -120.27010935),
        ],
        "graphs_above_0_001": 22,
        "edge_probabilities": [0.86487, 0.60757, 0.5734, 0.50934, 0.61593, 0.9989],
    },
    "marks": {
        "dataset": "marks",
        "arguments": {"tau": 1.0, "r": 0.5},
        "top": [
            (
                [
                    "mechanics-vectors",
                    "mechanics-algebra",
                    "vectors-algebra",
                    "algebra-analysis",
                    "algebra-statistics",
                    "analysis-statistics",
                ],
                0.386929,
                -545.40649526,
            ),
            (
                [
                    "mechanics-vectors",
                    "mechanics-algebra",
                    "vectors-algebra",
                    "algebra-analysis",
                    "algebra-statistics",
                ],
                0.104808,
                -546.71260553,
            ),
            (
                [
                    "mechanics-vectors",
                    "mechanics-algebra",
                    "vectors-algebra",
                    "vectors-analysis",
                    "algebra-analysis",
                    "algebra-statistics",
                    "analysis-statistics",
                ],
                0.091253,
                -546.8511027,
            ),
        ],
        "graphs_above_0_001": 39,
        "edge_probabilities": [
            0.96102,
            0.94317,
            0.12019,
            0.11127,
            0.998,
            0.1789,
            0.13249,
            0.99999,
            0.999,
            0.78028,
        ],
    },
    "fowl_bones": {
        "dataset": "fowl_bones",
        "arguments": {"tau": 0.674, "r": 0.69},
        "top": [
            (
                [
                    "skull_length-skull_breadth",
                    "skull_length-humerus",
                    "skull_length-tibia",
                    "skull_breadth-humerus",
                    "humerus-ulna",
                    "humerus-femur",
                    "humerus-tibia",
                    "ulna-femur",
                    "ulna-tibia",
                    "femur-tibia",
                ],
                0.14151,
                -1445.11741791,
            ),
            (
                [
                    "skull_length-skull_breadth",
                    "skull_length-humerus",
                    "skull_length-tibia",
                    "skull_breadth-humerus",
                    "skull_breadth-tibia",
                    "humerus-ulna",
                    "humerus-femur",
                    "humerus-tibia",
                    "ulna-femur",
                    "ulna-tibia",
                    "femur-tibia",
                ],
                0.050097,
                -1446.95595099,
            ),
            (
                [
                    "skull_length-skull_breadth",
                    "skull_length-ulna",
                    "skull_breadth-humerus",
                    "skull_breadth-ulna",
                    "skull_breadth-tibia",
                    "humerus-ulna",
                    "humerus-femur",
                    "humerus-tibia",
                    "ulna-femur",
                    "ulna-tibia",
                    "femur-tibia",
                ],
                0.038306,
                -1447.22431466,
            ),
        ],
        "graphs_above_0_001": 111,
        "edge_probabilities": [
            1.0,
            0.82433,
            0.39738,
            0.15391,
            0.6404,
            0.96872,
            0.39539,
            0.15102,
            0.53547,
            1.0,
            0.97722,
            0.93988,
            0.80882,
            0.99873,
            1.0,
        ],
    },
}
