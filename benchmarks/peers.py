"""BDgraph and ssgraph, each on standardised rows and one core."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import Row
from benchmarks.problems import standardized

# With a time to fill, a fifth is burn-in, not BDgraph's half. Its pace changes as it runs, so it
# starts over with more iterations until one run has taken the time.
_BDGRAPH = """
a <- commandArgs(TRUE); x <- as.matrix(read.table(a[1])); sampler <- getExportedValue(if (a[2] == "ssgraph") a[2] else "BDgraph", a[2])
seconds <- as.numeric(a[5]); iter <- as.numeric(a[6]); burnin <- iter / 2
given <- c(list(x, g.prior = as.numeric(a[3]), cores = 1, verbose = FALSE), eval(parse(text = a[7])))
run <- function(iter, burnin) {
  time <- system.time(fit <- do.call(sampler, c(given, iter = iter, burnin = burnin)))
  list(time = sum(time[1:2]), links = fit$p_links)
}
set.seed(as.numeric(a[4]))
if (seconds > 0) { iter <- 20; burnin <- 4 }
while ((found <- run(iter, burnin))$time < 0.85 * seconds) {
  growth <- if (found$time < max(0.7, seconds / 40)) 2 else 1.05 * seconds / found$time
  iter <- round(iter * growth); burnin <- round(iter / 5)
}
write(c(found$time, found$links), a[1], ncolumns = 1)
"""


def _exchange(command: list[str], rows: Any, *arguments: Any) -> str:
    """Hand rows to a program in a file, which it overwrites with its answer."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "exchange.txt")
        np.savetxt(path, standardized(rows))
        done = subprocess.run(
            [*command, str(path), *map(str, arguments)], capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"{command[0]} failed: {done.stderr[-2000:]}")
        return path.read_text()


def r_has(package: str) -> bool:
    command = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def bdgraph(
    rows: Any,
    sampler: str,
    r: float,
    seed: int,
    seconds: float = 0,
    iterations: int = 5000,
    **options: Any,
) -> Row:
    """Run one of BDgraph's samplers, or ssgraph, for about ``seconds`` or else for ``iterations``."""
    command = ["Rscript", "-e", _BDGRAPH.strip().replace("{\n", "{").replace("\n", ";")]
    written = f"list({','.join(f'{name}={value!r}' for name, value in options.items())})"
    answer = _exchange(command, rows, sampler, r, seed, seconds, iterations, written)
    numbers = np.array(answer.split(), float)
    links = numbers[1:].reshape(rows.shape[1], -1)
    return {"seconds": numbers[0], "probabilities": np.maximum(links, links.T)}
