"""Writes made-up readings of a machine's sensors: a table for each of three plants, and a test set.

The plants differ in size, and only one of them has ever seen a worn bearing.
"""

import csv
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

# Vibration in mm/s, temperature in degrees Celsius, current in A, and pressure in Pa.
TYPICAL = {
    "healthy": (2.0, 55, 11, 410_000),
    "misaligned": (5.5, 60, 13, 410_000),
    "leaking": (2.4, 54, 12, 350_000),
    "worn bearing": (4.5, 74, 12, 405_000),
}
SPREAD = (0.7, 4, 0.9, 15_000)
TABLES = {
    "north": (3000, ["healthy", "misaligned"]),
    "south": (1200, ["healthy", "leaking"]),
    "harbour": (500, ["healthy", "leaking", "worn bearing"]),
    "test": (800, list(TYPICAL)),
}

rng, folder = np.random.default_rng(0), Path("runs/sensor-tables")
folder.mkdir(parents=True, exist_ok=True)
for name, (rows, conditions) in TABLES.items():
    with (folder / f"{name}.csv").open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["time", "vibration", "temperature", "current", "pressure", "condition"])
        for minute, condition in enumerate(rng.choice(conditions, rows)):
            readings = rng.normal(TYPICAL[condition], SPREAD).round(2)
            table.writerow([datetime(2026, 1, 1) + timedelta(minutes=minute), *readings, condition])
print(f"wrote {len(TABLES)} tables to {folder}")
