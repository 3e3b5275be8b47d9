"""The data sets that the benchmarks use."""

import subprocess
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

# Sources: psych::bfi (Revelle, Wilt and Rosenthal 2010), BDgraph::geneExpression (Bhadra and
# Mallick 2013) and huge::stockdata. Their licences keep them out of this repository.
EXPORTS = {
    "bfi.csv": "x <- psych::bfi[, 1:25]",
    "genes.csv": 'data(geneExpression, package = "BDgraph"); x <- geneExpression',
    "stocks.csv.gz": 'data(stockdata, package = "huge"); x <- diff(log(stockdata$data[, 1:200]));'
    "x <- round(x, 5); colnames(x) <- stockdata$info[1:200, 1]",
}


class Problem(NamedTuple):
    file: str
    columns: int
    r: float

    def rows(self, folder: Path) -> pd.DataFrame:
        return read(folder, self.file).iloc[:, : self.columns].dropna()


PROBLEMS = {"bfi": Problem("bfi.csv", 25, 0.3), "30 stocks": Problem("stocks.csv.gz", 30, 0.15)}


def read(folder: Path, file: str) -> pd.DataFrame:
    """Read a data set, after exporting it from its R package if the folder lacks it."""
    path = folder / file
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        opener = "gzfile" if file.endswith(".gz") else "file"
        script = f"{EXPORTS[file]}; write.csv(x, {opener}(commandArgs(TRUE)), row.names = FALSE)"
        subprocess.run(["Rscript", "-e", script, str(path)], check=True)
    return pd.read_csv(path)


def grid_data(n_nodes: int, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Give rows and their true graph, a square grid.

    Edges weigh 0.3 to 0.6 with either sign, and the precision is just diagonally dominant.
    """
    rng, side = np.random.default_rng(0), round(n_nodes**0.5)
    graph = nx.to_numpy_array(nx.grid_2d_graph(side, side), dtype=np.int8)
    weights = np.triu(rng.uniform(0.3, 0.6, graph.shape) * rng.choice([-1, 1], graph.shape), 1)
    weights = (weights + weights.T) * graph
    return gaussian_rows(weights + np.diag(np.abs(weights).sum(axis=1) + 0.1), n_rows, rng), graph


def gaussian_rows(precision: np.ndarray, n_rows: int, rng: np.random.Generator) -> np.ndarray:
    noise = rng.normal(size=(len(precision), n_rows))
    return np.linalg.solve(np.linalg.cholesky(precision).T, noise).T


def standardized(rows: np.ndarray | pd.DataFrame) -> np.ndarray:
    rows = np.asarray(rows, float)
    return (rows - np.nanmean(rows, axis=0)) / np.nanstd(rows, axis=0, ddof=1)
