"""Writes made-up logs of three rooms, with a reading every ten minutes for six weeks.

A room warms while its heating is on, and follows the weather. Its logger loses a reading now and
then, and was off for a day.
"""

import csv
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

ROOMS = {"hub": 0.010, "pi-1": 0.015, "pi-2": 0.030}
"""Each room's board, and how much of the difference to outside the room loses in a step."""

STEPS_A_DAY = 144


def readings(leak, rng):
    """Yield the time, the weather, the heating and the room's temperature at each step."""
    inside, weather = 18.0, 0.0
    for step in range(42 * STEPS_A_DAY):
        at = datetime(2025, 1, 6) + step * timedelta(minutes=10)
        weather = 0.998 * weather + rng.normal(0, 0.1)
        outside = 6 + weather - 4 * np.cos(2 * np.pi * (step / STEPS_A_DAY - 0.15))
        heating = int(6 <= at.hour < 18)
        inside += leak * (outside - inside + 24 * heating) + rng.normal(0, 0.03)
        if step // STEPS_A_DAY != 20:
            lost = rng.random() < 0.01
            yield at.isoformat(), "" if lost else f"{outside:.1f}", heating, f"{inside:.2f}"


folder = Path("runs/rooms")
folder.mkdir(parents=True, exist_ok=True)
for seed, (board, leak) in enumerate(ROOMS.items()):
    with (folder / f"{board}.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["time", "outside", "heating", "celsius"])
        writer.writerows(readings(leak, np.random.default_rng(seed)))
print(f"wrote {len(ROOMS)} logs into {folder}")
