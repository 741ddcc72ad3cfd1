"""`CodedStrategy`'s keywords `quorum` and `max_staleness`."""

import numpy as np
import pytest
from flwr.app import ArrayRecord
from flwr.serverapp.strategy import FedAvg

from hgc_fl import CodedStrategy, InputError, MqttGrid
from hgc_fl.records.history import History
from tests.harness.runs import ROOT, fleet_text


def test_the_keywords_are_checked_and_win_over_the_file(write, run):
    def start(**keys):
        strategy = CodedStrategy(FedAvg(fraction_evaluate=0.0), **keys)
        strategy.start(grid, ArrayRecord([np.zeros((64, 10))]), num_rounds=1)

    path = write(fleet_text(1, 2, "[training]\nquorum = 0.9"))
    with MqttGrid.emulated(path, app=ROOT / "examples" / "flwr-run", out=run.out) as grid:
        with pytest.raises(InputError, match="quorum = 50 is not a share"):
            start(quorum=50)
        with pytest.raises(InputError, match="bits = 64 promises"):
            start(quorum=0.5, bits=64)
        start(quorum=0.5, max_staleness=7)
    settings = History.read(run.out).summary()["settings"]
    assert (settings["quorum"], settings["max-staleness"]) == (0.5, 7)
