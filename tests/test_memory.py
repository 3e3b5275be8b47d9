import os
from types import SimpleNamespace

import psutil
import pytest

from pymc_ggm.memory import available_memory

pytestmark = pytest.mark.quick
V1, V2 = "memory.limit_in_bytes", "memory.max"


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/slurm/job_7/step_0", {f"slurm/job_7/step_0/{V2}": "max", f"slurm/job_7/{V2}": 5000}),
        ("0::/user.slice/run.scope", {f"user.slice/run.scope/{V2}": 5000, V2: 9000}),
        ("5:cpu:/other\n4:memory:/job", {f"memory/job/{V1}": 5000, f"cpu/other/{V1}": 1}),
        ("4:memory:/docker/unseen", {f"memory/{V1}": 5000}),
    ],
)
def test_the_tightest_control_group_counts(tmp_path, membership, limits):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert available_memory(tmp_path) == 5000


def test_a_system_without_sysconf_or_control_groups_gives_its_memory(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.delattr(psutil, "RLIMIT_AS", raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * 2**30))
    assert available_memory(tmp_path) == 64 * 2**30
