import math
import os
import subprocess
import sys

import pytest

from splathloc import threads


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 2.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/robots/arm", {"robots/cpu.max": "100000 100000", "robots/arm/cpu.max": "300000 100000"}, 1),
        (
            "4:memory:/docker/1f\n3:cpu,cpuacct:/docker/1f",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            0.5,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
        (None, {}, math.inf),
    ],
    ids=[
        "container",
        "no limit",
        "parent's limit",
        "version 1 container",
        "version 1, no limit",
        "not Linux",
    ],
)
def test_the_cpu_quota_is_read_from_the_control_groups(tmp_path, groups, files, cores):
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (contents | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert threads.cpu_quota(tmp_path) == cores


@pytest.mark.parametrize(
    ("quota", "asked", "count"), [(2.5, "", 2), (0.5, "", 1), (math.inf, "", 8), (1, "4", 4)]
)
def test_the_budget_is_the_quota_unless_the_user_sets_one(monkeypatch, quota, asked, count):
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert threads.available() == count


@pytest.mark.parametrize(("given", "spins"), [({}, "1000"), ({"OMP_WAIT_POLICY": "active"}, "None")])
def test_openmp_spins_only_briefly_unless_the_user_has_chosen(given, spins):
    plain = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    code = "import os, sys, splathloc; print(os.environ.get('GOMP_SPINCOUNT'), 'torch' in sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code], env=plain | given, text=True)
    assert output.split() == [spins, "False"]
