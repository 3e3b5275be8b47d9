"""What `make demo` runs: fit the fowl bones by the paper's method, and print the estimates."""

import pymc_ggm as ggm

result = ggm.fit(ggm.datasets.fowl_bones(), graphs="decomposable", random_seed=1)
used = result.constant_data
print(f"tau = {float(used['tau']):.3f}, r = {float(used['r']):.3f}\n")
columns = ["node", "node_bis", "probability", "mcse", "verdict", "partial_correlation"]
print(ggm.edge_summary(result)[columns].to_string(index=False, float_format="{:.3f}".format))
