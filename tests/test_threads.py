import os
import subprocess
import sys

import pytest

from splathloc import threads


@pytest.mark.parametrize(("asked", "count"), [("", 3), ("0", 3), ("40", 40)])
def test_the_budget_is_the_usable_cores_unless_the_user_sets_one(monkeypatch, asked, count):
    monkeypatch.setattr(threads.loky, "cpu_count", lambda: 3)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert threads.available() == count


@pytest.mark.parametrize(("given", "spins"), [({}, "1000"), ({"OMP_WAIT_POLICY": "active"}, "None")])
def test_openmp_spins_only_briefly_unless_the_user_has_chosen(given, spins):
    plain = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    code = "import os, sys, splathloc; print(os.environ.get('GOMP_SPINCOUNT'), 'torch' in sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code], env=plain | given, text=True)
    assert output.split() == [spins, "False"]
