"""The timings that one run leaves for the next."""

from dataclasses import replace

import pytest

from device_agents.protocol.messages import Job
from hgc_fl.server.replanning.saved_timings import SavedTimings
from tests.harness.virtual.fixed_plan import homogeneous

JOB = Job("logistic", 0, 16)
(SITE,) = KNOWN = homogeneous([4])
SLOWEST = replace(SITE.workers[0], shard_ms=1200)
MEASURED = (replace(SITE, workers=(SLOWEST, *SITE.workers[1:])),)


@pytest.fixture
def saved(tmp_path):
    saved = SavedTimings.of(tmp_path, JOB)
    saved.save(MEASURED)
    return saved


def test_they_are_loaded_for_the_same_job_alone_whatever_its_seed(saved, tmp_path):
    assert SavedTimings.of(tmp_path, JOB._replace(seed=5)).load(KNOWN) == MEASURED
    assert SavedTimings.of(tmp_path, JOB._replace(task="cnn")).load(KNOWN) is None


def test_a_new_worker_is_taken_to_be_like_the_slowest(saved):
    assert saved.load(homogeneous([5]))[0].workers[4] == replace(SLOWEST, name="w4")


def test_a_damaged_file_is_ignored(saved):
    saved.path.write_text("{")
    assert saved.load(KNOWN) is None
