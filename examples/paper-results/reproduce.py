"""Redraws the paper's results as plots and a table, on a virtual clock."""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hgc_fl

EXAMPLES = Path(__file__).parents[1]
LEVELS = (1, 2, 3)
MNIST_TARGETS = (0.92, 0.918, 0.91)
SCHEMES = ("uncoded", "greedy", "cgc-w", "cgc-e", "standard-gc", "hgc", "jncss", "auto")
LABELS = {scheme: scheme for scheme in SCHEMES} | {"greedy": "greedy (inexact)"}
COLOURS = {scheme: f"C{number}" for number, scheme in enumerate(SCHEMES)}
CHEAPLY = {"task": "logistic", "dataset": "digits", "data_dir": None, "non_iid": 1}


def predictions(fleet, shards):
    """Return each scheme's figures from `hgc-fl simulate`, by the scheme's name."""
    command = [sys.executable, "-m", "hgc_fl", "simulate", fleet, f"--shards={shards}", "--json"]
    return json.loads(subprocess.check_output(command))["schemes"]


def curves(fleet, trained, **keys):
    """Return each scheme's curve of accuracy, as a list of evaluated rounds.

    Only the schemes in `trained` are really trained. All exact schemes take the same steps, so the
    others reuse `auto`'s accuracies. Their round times come from training a tiny model.
    """
    rounds, points = {}, {}
    for scheme in sorted(SCHEMES, key=lambda scheme: scheme not in trained):
        print(f"{fleet.stem}, level {keys['non_iid']}: {scheme}", flush=True)
        own = keys if scheme in trained else keys | CHEAPLY
        rounds[scheme] = hgc_fl.simulate(fleet, scheme=scheme, **own).rounds
        clock = np.cumsum([line["seconds"] for line in rounds[scheme]])
        points[scheme] = [
            line | {"seconds": seconds}
            for line, seconds in zip(
                rounds[scheme if scheme in trained else "auto"], clock, strict=True
            )
            if line["accuracy"] is not None
        ]
    return {scheme: points[scheme] for scheme in SCHEMES}


def draw_accuracy(levels, title, path):
    """Plot accuracy by round and by time. `levels` has the `curves` of each non-IID level."""
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    grid = figure.subplots(2, 3, sharey=True)
    for row, key in zip(grid, ("round", "seconds"), strict=True):
        for axes, level, schemes in zip(row, LEVELS, levels, strict=True):
            for scheme, points in schemes.items():
                xy = [p[key] for p in points], [p["accuracy"] for p in points]
                axes.plot(*xy, color=COLOURS[scheme], linewidth=1, label=LABELS[scheme])
            axes.set(xlabel=key, title=f"non-IID level {level}")
            axes.set_xscale("log" if key == "seconds" else "linear")
        row[0].set_ylabel("test accuracy")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=8)
    figure.suptitle(title)
    figure.savefig(path, dpi=80)


def draw_costs(path):
    """Plot the results that the server receives, and the mean round by the number of shards."""
    counts = range(40, 201, 40)
    found = [predictions(EXAMPLES / "paper-mnist.toml", shards) for shards in counts]
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    load, times = figure.subplots(1, 2)
    for scheme in SCHEMES:
        label, colour = LABELS[scheme], COLOURS[scheme]
        load.bar_label(load.barh(label, found[0][scheme]["server_messages"], color=colour))
        times.plot(counts, [f[scheme]["mean_round_ms"] for f in found], ".-", color=colour)
    load.set(xlabel="results that the server receives in a round")
    times.set(xlabel="shards (K)", ylabel="mean round (ms)", ylim=(0, None))
    figure.savefig(path, dpi=80)


def table_rows(name, levels, targets):
    """Yield a Markdown row for each non-IID level: each scheme's seconds to the target accuracy."""
    for level, schemes, target in zip(LEVELS, levels, targets, strict=True):
        reached = (
            next((f"{p['seconds']:.0f}" for p in points if p["accuracy"] >= target), "never")
            for points in schemes.values()
        )
        yield f"| {name}, level {level} | {target:.1%} | {' | '.join(reached)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/paper"))
    parser.add_argument("--mnist-dir", help="else MNIST is downloaded")
    parser.add_argument("--mnist-rounds", type=int, default=500)
    parser.add_argument("--cifar-dir", help="else CIFAR-10 is downloaded")
    parser.add_argument("--cifar-rounds", type=int, default=60, help="0 leaves CIFAR-10 out")
    parser.add_argument("--cifar-batch", type=int, default=8)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)

    def at_each_level(name, trained, **keys):
        return [curves(EXAMPLES / name, trained, **keys, non_iid=level) for level in LEVELS]

    draw_costs(given.out / "costs.png")
    table = [f"| Seconds to reach | Target | {' | '.join(LABELS.values())} |"]
    table.append("| --- " + "| ---: " * (1 + len(SCHEMES)) + "|")
    keys = {"data_dir": given.mnist_dir, "rounds": given.mnist_rounds}
    mnist = at_each_level("paper-mnist.toml", SCHEMES, **keys)
    draw_accuracy(mnist, "MNIST, logistic regression", given.out / "mnist.png")
    table += table_rows("MNIST", mnist, MNIST_TARGETS)
    if given.cifar_rounds:
        keys = {"data_dir": given.cifar_dir, "rounds": given.cifar_rounds, "evaluate_every": 5}
        keys |= {"batch_size": given.cifar_batch, "learning_rate": 0.02}
        cifar = at_each_level("paper-cifar10.toml", ("auto", "greedy"), **keys)
        size = f"{given.cifar_rounds} rounds, batches of {given.cifar_batch}"
        draw_accuracy(cifar, f"CIFAR-10 at a reduced size: {size}", given.out / "cifar10.png")
        best = [max(point["accuracy"] for point in schemes["auto"]) for schemes in cifar]
        table += table_rows("Reduced CIFAR-10", cifar, np.floor(95 * np.array(best)) / 100)
    (given.out / "table.md").write_text("\n".join(table) + "\n")
    print("\n".join(table))


if __name__ == "__main__":
    main()
