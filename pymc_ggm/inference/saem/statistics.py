"""The sufficient statistics that SAEM averages."""

from typing import NamedTuple


class Statistics(NamedTuple):
    """What one simulation step tells about tau and r.

    ``tau_count`` is ``delta * p + 2 * n_edges`` and ``trace`` is that of the precision, each
    summed over the data sets that share tau. Their ratio is the M-step for tau.
    """

    n_edges: float
    tau_count: float
    trace: float
