"""Whole runs on links of limited rate, real and imitated."""

import numpy as np
import pytest

from benchmarks.far import far_fleet
from benchmarks.links import APP
from benchmarks.links_app.sleeper import initial
from hgc_fl.fleet import load_fleet
from tests.harness import namespaces, reference
from tests.harness.kits import on_loopback
from tests.harness.limited import LimitedFleet
from tests.harness.relays import FarLinks
from tests.harness.runs import fleet_text

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("mosquitto")]
needs_root = pytest.mark.skipif(not namespaces.available(), reason="it needs root, ip, tc and nft")


def expected(rounds, partitions, **megabytes):
    arrays = {name: initial(size).astype(float) for name, size in megabytes.items()}
    step = np.average(np.arange(partitions) + 1, weights=10 + np.arange(partitions))
    for _ in range(rounds):
        arrays["head"] = 0.9 * arrays["head"] + step
    return arrays


@needs_root
def test_lost_packets_and_a_worker_killed_in_its_upload_leave_the_weights_exact(run, tmp_path):
    with LimitedFleet(2, 2, 20, 20) as fleet:
        network, victim = fleet.network, "g1/w-2"
        for gateway, workers in fleet.sites.items():
            for other in ("server", *workers):
                network.lose(gateway, other, 2)
        fleet.start(tmp_path, "[training]\nshards = 4", "--app", APP)
        with fleet.serving(run, "--run-config", "rounds=4 trained-mb=2 seconds=1.0"):
            run.until_round(1)
            before = network.carried(victim)[1]
            run.until(lambda: network.carried(victim)[1] - before > 500_000, "the upload")
            fleet.processes[victim].kill()
            assert network.carried(victim)[1] - before < 2_000_000
            assert run.done == 1
            run.wait(timeout_s=200)
    assert run.notices("left", victim) and run.rounds[1]["handed_on"]
    assert reference.distance(run.model, expected(4, 4, head=2)) < 1e-6


@needs_root
def test_neither_a_frozen_backbone_nor_an_evaluated_model_travels_again(run, tmp_path):
    config = "rounds=6 trained-mb=0.5 frozen-mb=4 seconds=0.2 evaluate=true"
    with LimitedFleet(1, 2, 50, 100) as fleet:
        fleet.start(tmp_path, '[coding]\nscheme = "uncoded"', "--app", APP)
        with fleet.serving(run, "--run-config", config):
            run.wait(timeout_s=200)
        down, up = fleet.network.carried("g1")
        from_workers, to_workers = fleet.network.carried("g1", "site0")
    assert 7.5e6 < down < 1.15 * 7.5e6 and 15e6 < to_workers < 1.15 * 15e6
    assert 3e6 < up < 1.3 * 3e6 and 6e6 < from_workers < 1.3 * 6e6
    assert reference.distance(run.model, expected(6, 2, backbone=4, head=0.5)) < 1e-6


def test_a_frozen_backbone_is_no_reason_to_idle_workers(run, write):
    path = write(fleet_text(1, 3, gateway_keys="mbit = 50\nsite-mbit = 50"))
    config = "rounds=5 trained-mb=0.2 frozen-mb=8 seconds=0.5"
    run.complete("emulate", path, "--app", APP, "--run-config", config)
    later = [plan["plan"]["gateways"][0]["workers"] for plan in run.plans[1:] or run.plans]
    assert {sum(bool(worker["shards"]) for worker in workers) for workers in later} == {3}


def test_an_emulation_imitates_rates_and_measures_them_again(run, write):
    path = write(fleet_text(1, 2, gateway_keys="mbit = 16\nsite-mbit = 24"))
    run.complete(
        "emulate", path, "--app", APP, "--run-config", "rounds=4 trained-mb=1.5 seconds=0.1"
    )
    assert min(line["seconds"] for line in run.rounds) > 2 * 8 * 1.5 / 16
    (site,) = load_fleet(run.out / "profile.toml").gateways
    assert (site.mbit, site.site_mbit) == pytest.approx((16, 24), rel=0.25)
    assert reference.distance(run.model, expected(4, 2, head=1.5)) < 1e-6


def test_a_far_site_is_not_taken_for_dead_and_the_weights_are_exact(run, write):
    path, links = write(on_loopback(fleet_text(1, 2))), FarLinks(0.6, 20)
    with far_fleet(path, links, "--app", APP) as kit:
        run.complete("serve", kit, "--run-config", "rounds=2 trained-mb=3 seconds=0.1")
    assert links.most_in_flight("up") > 0.6 * 20e6 / 8, "the link was filled"
    assert not run.notices("left")
    assert reference.distance(run.model, expected(2, 2, head=3)) < 1e-6
