"""Every scheme places a shard only where its `share` lets it go."""

import json
from dataclasses import replace

import pytest

from hgc_fl import InputError
from hgc_fl.fleet import dump_fleet, load_fleet
from hgc_fl.fleet.sources import facts_of, sources_of
from hgc_fl.planning.planners.schemes import make_plan

FLEET = """
[[gateway]]
name = "lab"
data = "lab.csv"
worker = [{ name = "pi", count = 4 }]
[[gateway]]
name = "ward"
worker = [
  { name = "bed", count = 2, data = "bed-{n}" },
  { name = "cart", data = "c", share = "site" },
]
[[gateway]]
name = "field"
worker = [{ name = "pi", count = 3, data = "f{n}", share = "fleet" }]
"""


@pytest.mark.parametrize("scheme", ["auto", "jncss", "hgc", "cgc-w", "cgc-e", "uncoded", "greedy"])
def test_no_replica_is_beyond_its_reach(write, scheme):
    fleet = load_fleet(write(FLEET), {"scheme": scheme})
    plan = make_plan(fleet.profile(), fleet.shards, fleet.policy(), facts=facts_of(fleet))
    for source in sources_of(fleet):
        holders = {
            d for d, held in plan.holdings.items() if "/" in d and held.intersection(source.shards)
        }
        assert holders
        assert all(f"{holder}/".startswith(f"{source.scope}/".lstrip("/")) for holder in holders)
    assert plan.decodes_without(frozenset())
    assert plan.survives == (0, 0)
    if scheme not in ("uncoded", "cgc-e"):
        assert plan.decodes_without(frozenset(["lab/pi-1"]))


def test_a_lowered_tolerance_claims_no_gateway_where_data_stays_in_its_site(write):
    site = '[[gateway]]\nname = "{0}"\ndata = "{0}.csv"\nworker = [{{ name = "w", count = 2 }}]\n'
    fleet = load_fleet(write(site.format("north") + site.format("south")))
    north, south = fleet.profile()
    left = replace(north, workers=north.workers[1:]), south
    plan = make_plan(left, fleet.shards, fleet.policy(), relax=True, facts=facts_of(fleet))
    assert plan.survives == (0, 0)
    assert not any("1 gateway" in warning for warning in plan.warnings)


def test_plan_says_which_losses_are_survived(cli, write):
    losses = json.loads(cli("plan", write(FLEET), "--json")[1])["losses"]
    assert losses["worker"]["not_survived"] == ["ward/bed-1", "ward/bed-2"]
    assert losses["site"]["not_survived"] == ["lab", "ward"]
    assert "does not survive the loss of lab, ward" in cli("plan", write(FLEET))[1]


def test_a_written_fleet_has_the_same_sources_and_no_test_set(write):
    fleet = load_fleet(write(FLEET))
    again = load_fleet(write(dump_fleet(fleet, ""), "elsewhere/fleet.toml"))
    assert sources_of(again) == sources_of(fleet)
    assert [s.share for s in sources_of(fleet)][:3] == ["site", "device", "device"]
    assert "dataset" not in again.training.model_fields_set


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"lab.csv"', '"lab.csv"\nshare = "device"', "a gateway does not compute"),
        ('data = "c", ', "", "share belongs to a device's data"),
        ('"fleet"', '"flet"', "did you mean fleet"),
    ],
)
def test_a_share_that_cannot_be_is_refused(write, old, new, words):
    with pytest.raises(InputError, match=words):
        load_fleet(write(FLEET.replace(old, new)))
