"""Fine-tunes an adapter on a frozen text encoder, and then uses the adapter's file alone."""

import argparse
import os
from itertools import product
from pathlib import Path

import numpy as np
import torch
from lora_task import Classifier, LoraTask
from transformers import AutoModel, AutoTokenizer

import hgc_fl

MACHINES = ("the pump", "fan two", "the conveyor", "a compressor", "the mixer", "press four")
TIMES = ("since Monday", "at every start", "under load", "again tonight", "after the service")
FAULTS = {
    "heat": ("is too hot to touch", "smells burnt", "overheats", "trips its thermal switch"),
    "leak": ("drips oil", "leaves a puddle", "loses coolant", "is wet at the seal"),
    "noise": ("rattles", "squeals loudly", "makes a grinding sound", "knocks and hums"),
}
UNSEEN = ("water is running out of the boiler", "the drill is screeching", "the motor is scorching")


def maintenance_notes():
    """Return made-up notes, and the number of each one's fault."""
    return zip(
        *(
            (f"{machine} {symptom} {time}", label)
            for label, symptoms in enumerate(FAULTS.values())
            for machine, symptom, time in product(MACHINES, symptoms, TIMES)
        ),
        strict=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--base", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--out", type=Path, default=Path("runs/adapter"))
    parser.add_argument("--rounds", type=int, default=30)
    given = parser.parse_args()

    AutoModel.from_pretrained(given.base)  # It is downloaded once, and not by every worker.
    os.environ["LORA_BASE"] = given.base  # The emulated workers inherit this.
    tokenizer = AutoTokenizer.from_pretrained(given.base)

    def tokens(texts):
        return tokenizer(list(texts), padding=True, return_tensors="np")["input_ids"]

    notes, labels = maintenance_notes()
    fleet = {
        "training": {"task": LoraTask, "dataset": (tokens(notes), labels), "batch-size": 8},
        "gateway": [{"name": "plant", "worker": [{"name": "jetson", "count": 2}]}],
    }
    descent = hgc_fl.CodedDescent(optimizer="adam", learning_rate=0.005, rounds=given.rounds)
    with hgc_fl.MqttGrid.emulated(fleet, out=given.out) as grid:
        descent.start(grid)

    model = Classifier(given.base, len(FAULTS)).eval()
    with np.load(given.out / "adapter.npz") as adapter:
        model.load_state_dict({k: torch.from_numpy(a) for k, a in adapter.items()}, strict=False)
    for name in ("model.npz", "adapter.npz"):
        print(f"{name}: {(given.out / name).stat().st_size / 1e3:,.0f} KB")
    scores = model(torch.from_numpy(tokens(UNSEEN)))
    for note, label in zip(UNSEEN, scores.argmax(1), strict=True):
        print(f"{note}: {list(FAULTS)[label]}")


if __name__ == "__main__":
    main()
