"""No message can make an agent run other code."""

import sys

import pytest

from device_agents.compute.loader import Loader
from device_agents.kit.settings import Endpoint, WorkerSettings
from device_agents.protocol.messages import APP, Assign, Job


@pytest.mark.parametrize("task", ["unlisted:Task", APP])
def test_only_the_kits_own_tasks_are_loaded(tmp_path, write, task):
    write("", "unlisted.py")
    settings = WorkerSettings("g", "w", Endpoint("127.0.0.1", 1), tmp_path, code=tmp_path)
    with pytest.raises(PermissionError, match="provision"):
        Loader(settings, None).load(Assign(1, Job(task, 0, 1), ()))
    assert "unlisted" not in sys.modules
