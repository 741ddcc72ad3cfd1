"""The benchmarks' stock Flower borrows the emulation's delays, and must keep up with them."""

import subprocess
import sys

import pytest

from tests.harness.runs import ROOT, fleet_text

SCRIPT = """
import sys
from pathlib import Path
from benchmarks.stock_server import rounds_s
from hgc_fl.fleet import load_fleet
print(*rounds_s(load_fleet(Path(sys.argv[1]))))
"""


@pytest.mark.slow
def test_its_rounds_include_the_fleets_delays(write):
    path = write(fleet_text(1, 2, "[training]\nrounds = 3", "transfer-ms = 50"))
    output = subprocess.check_output([sys.executable, "-c", SCRIPT, path], cwd=ROOT, timeout=300)
    assert [float(seconds) >= 0.1 for seconds in output.split()] == [True] * 3
