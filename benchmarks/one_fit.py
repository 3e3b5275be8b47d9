"""Time one fit with the release that is on the path. One file holds the call and the answer."""

import pickle
import resource
import sys
import time
import warnings
from pathlib import Path

import pymc_ggm as ggm

exchange = Path(sys.argv[1])
rows, options = pickle.loads(exchange.read_bytes())
options |= {"cores": 1, "progressbar": False}
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    # A brief fit loads the code. It has all the columns, unless there are hundreds.
    ggm.fit(rows.iloc[:1500, :200], **options | {"max_effort": 0.1, "draws": 20, "chains": 1})
    caught.clear()
    start = time.process_time()
    result = ggm.fit(rows, **options)
    seconds = time.process_time() - start
found = {
    "seconds": seconds,
    "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    "warned": any(each.category is ggm.ConvergenceWarning for each in caught),
    "probabilities": ggm.edge_probabilities(result).to_numpy(),
}
if options.get("lags"):
    effects = ggm.temporal_summary(result).sort_values(["source", "target"])
    found["probabilities"] = [*found["probabilities"].ravel(), *effects["probability"]]
exchange.write_bytes(pickle.dumps(found))
