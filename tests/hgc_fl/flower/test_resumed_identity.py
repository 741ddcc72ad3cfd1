"""A resumed run knows its devices, its later trainings and its settings by what they are."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from flwr.app import ArrayRecord
from flwr.serverapp.strategy import FedAvg

from hgc_fl import CodedStrategy, MqttGrid
from hgc_fl.fleet import load_fleet
from hgc_fl.fleet.sources import homes_of
from hgc_fl.records.checkpoint import Checkpoint, write_checkpoint
from hgc_fl.records.events import RunStarted
from hgc_fl.records.folder import RunFolder
from hgc_fl.training.resumed_settings import LAST_ROUND, changed_settings, numbered_as_in

PROJECT = '[tool.flwr.app.components]\nserverapp = "a:server"\nclientapp = "a:client"'
CLIENT = """
from pathlib import Path
import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

client = ClientApp()

@client.train()
def train(message, context):
    reading = float(Path(context.node_config["path"]).read_text())
    kept = context.state.config_records.setdefault("kept", ConfigRecord({"sum": 0.0}))
    kept["sum"] += reading
    (w,) = message.content["arrays"].to_numpy_ndarrays()
    arrays = ArrayRecord([w + np.float32(np.sin(w) + kept["sum"] / reading)])
    content = {"arrays": arrays, "metrics": MetricRecord({"num-examples": reading})}
    return Message(RecordDict(content), reply_to=message)
"""


def sites(*names, tables=""):
    site = '[[gateway]]\nname = "{0}"\nworker = [{{ name = "pi", data = "{0}.txt" }}]\n'
    head = '[training]\nnode-config = { path = "{data}" }\n'
    return head + tables + "".join(map(site.format, names))


class Subclass(FedAvg):
    def aggregate_train(self, server_round, replies):
        return super().aggregate_train(server_round, replies)


@pytest.mark.slow
def test_states_that_stay_on_emulated_devices_follow_their_data_into_a_resumed_run(write, run):
    app = write(PROJECT, "app/pyproject.toml").parent
    write(CLIENT, "app/a.py"), write("3", "ward.txt"), write("7", "lab.txt")
    for rounds, order in ((12, ("ward", "lab")), (14, ("lab", "ward"))):
        fleet = write(sites(*order, tables="[coding]\nbits = 64\n"))
        with MqttGrid.emulated(fleet, app, out=run.out, resume=rounds > 12) as grid:
            strategy = CodedStrategy(Subclass(fraction_evaluate=0.0))
            strategy.start(grid, ArrayRecord([np.zeros(1)]), rounds)
    expected = 0.0
    for number in range(1, 15):
        expected += np.sin(expected) + number
    assert run.model["0"] == pytest.approx([expected], 1e-4)
    assert [line.get("bits") for line in run.rounds] == [None, *[64] * 13], "one without a sum"
    assert not [notice for notice in run.notices("warning") if "checkpoint" in notice["text"]]
    assert 0 < len(list(run.out.glob("states/ward/pi/*/*/*"))) < 10


def checkpoint_of(number, value=0.0, **settings):
    return Checkpoint(number, 1, settings, {"w": np.array([value])}, {}, {"run_id": 5})


@pytest.mark.parametrize(("now", "homes"), [("cba", "abc"), ("xca", "axc"), ("ca", "ac")])
def test_each_devices_data_keeps_its_number(write, now, homes):
    saved = checkpoint_of(1, **{f"data of {name}/pi": "" for name in "abc"})
    fleet = numbered_as_in(saved, load_fleet(write(sites(*now))))
    assert homes_of(fleet) == tuple(f"{name}/pi" for name in homes)


def second_checkpoint(path, first, **options):
    """End a first training with the checkpoint `first`, and return what a second resumes from."""
    fleet = load_fleet(None)
    with RunFolder(path, fleet, **options) as folder:
        folder.next_run(fleet)(RunStarted("FedAvg", "auto", 9, 1, {}, True))
        folder.save(first)
        later = folder.next_run(fleet)
        found = later.checkpoint
        later.save(checkpoint_of(2))
    assert bool(later.notes) == (options == {"resume": True} and not found)
    return found


def test_a_later_training_is_resumed_only_after_the_same_first_one(tmp_path):
    assert not second_checkpoint(tmp_path, checkpoint_of(3))
    assert second_checkpoint(tmp_path, checkpoint_of(3), resume=True).round == 2
    assert not second_checkpoint(tmp_path, checkpoint_of(4), resume=True)
    assert not second_checkpoint(tmp_path, checkpoint_of(4, 1.0), resume=True)
    copy = shutil.copytree(tmp_path / "start-2", tmp_path / "start-2-good")
    shutil.copytree(copy, tmp_path / "start-3")
    assert not second_checkpoint(tmp_path, checkpoint_of(4, 1.0), overwrite=True)
    assert (copy / "checkpoint.npz").exists() and not (tmp_path / "start-3").exists()


@pytest.mark.parametrize(("run_id", "is_resumed"), [(5, True), (6, False)])
def test_a_later_training_of_an_earlier_release_must_have_the_runs_id(tmp_path, run_id, is_resumed):
    write_checkpoint(tmp_path / "checkpoint.npz", checkpoint_of(3))
    later = replace(checkpoint_of(2), state={"run_id": run_id})
    write_checkpoint(tmp_path / "start-2" / "checkpoint.npz", later)
    assert bool(second_checkpoint(tmp_path, checkpoint_of(3), resume=True)) == is_resumed


def test_every_changed_setting_is_named_but_the_number_of_rounds():
    def settings(epochs, value):
        keys = dict.fromkeys(("background-weight", "warmup-rounds"), value) | {"epochs": epochs}
        return {LAST_ROUND: epochs, **{f"run config {key}": x for key, x in keys.items()}}

    found = changed_settings(settings(3, 1), settings(6, 2), ())
    assert [text.split()[5] for text in found] == ["background-weight", "warmup-rounds"]
    assert not changed_settings({}, settings(6, 2), ()), "release 0.3.0 did not record these"


@pytest.mark.slow
def test_all_that_cannot_be_saved_gets_one_warning(write, run):
    app = write(PROJECT, "app/pyproject.toml").parent
    write(CLIENT, "app/a.py"), write("3", "ward.txt")
    strategy = FedAvg(fraction_evaluate=0.0, min_train_nodes=1, min_available_nodes=1)
    vars(strategy).update({f"steps_{number}": iter([]) for number in range(100)})
    with MqttGrid.emulated(write(sites("ward")), app, out=run.out) as grid:
        strategy.start(grid, ArrayRecord([np.zeros(1)]), 2)
    (warning,) = (notice for notice in run.notices("warning") if "saved" in notice["text"])
    assert "and 95 more cannot be saved" in warning["text"]
    assert "strategy.steps_99" in (run.out / "server.log").read_text()
