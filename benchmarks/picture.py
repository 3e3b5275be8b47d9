"""Draw the README's picture: ``python -m benchmarks.picture DATA_FOLDER docs/bfi.png``."""

import sys
from pathlib import Path

import pymc_ggm as ggm
from benchmarks.problems import read

TRAITS = {
    "A": "agreeableness",
    "C": "conscientiousness",
    "E": "extraversion",
    "N": "neuroticism",
    "O": "openness",
}

if __name__ == "__main__":
    items = read(Path(sys.argv[1]), "bfi.csv")
    result = ggm.fit(items, graphs="all", family="copula", random_seed=1)
    ax = ggm.plot_graph(result, communities={name: TRAITS[name[0]] for name in items})
    ax.figure.savefig(sys.argv[2], dpi=80)
