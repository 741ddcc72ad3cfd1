"""Redraws the paper's results as plots and a table, on a virtual clock."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hgc_fl.fleet import load_fleet
from hgc_fl.planning.planners.comparison import SCHEMES, compare
from hgc_fl.records.lines import scheme_label
from hgc_fl.simulation.steady import clock_s, train_virtually
from hgc_fl.training.problem import Problem

EXAMPLES = Path(__file__).parents[1]
LEVELS = (1, 2, 3)
MNIST_TARGETS = (0.92, 0.918, 0.91)
COLOURS = {scheme: f"C{number}" for number, scheme in enumerate(SCHEMES)}


def outcomes(fleet):
    """Return each scheme's plan and simulated round times, by the scheme's name."""
    return compare(fleet.profile(), fleet.shards, fleet.policy()).outcomes


def curves(fleet, trained):
    """Return each scheme's curve of accuracy, as a list of evaluated rounds.

    Only the schemes in `trained` are really trained. All exact schemes take the same steps, so the
    others reuse `auto`'s accuracies, with their own round times.
    """
    problem, plans = Problem.of(fleet), {s: found.plan for s, found in outcomes(fleet).items()}
    points = {}
    for scheme in sorted(plans, key=lambda scheme: scheme not in trained):
        print(f"{fleet.training.dataset}, level {fleet.training.non_iid}: {scheme}", flush=True)
        if scheme in trained:
            run = train_virtually(fleet, problem, plans[scheme])
            points[scheme] = [point for point in run if point.accuracy is not None]
        else:
            clock = clock_s(fleet, plans[scheme])
            points[scheme] = [replace(p, seconds=clock[p.round - 1]) for p in points["auto"]]
    return {scheme: points[scheme] for scheme in SCHEMES}


def draw_accuracy(levels, title, path):
    """Plot accuracy by round and by time. `levels` has the `curves` of each non-IID level."""
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    grid = figure.subplots(2, 3, sharey=True)
    for row, key in zip(grid, ("round", "seconds"), strict=True):
        for axes, level, schemes in zip(row, LEVELS, levels, strict=True):
            for scheme, points in schemes.items():
                xy = [getattr(p, key) for p in points], [p.accuracy for p in points]
                axes.plot(*xy, color=COLOURS[scheme], linewidth=1, label=scheme_label(scheme))
            axes.set(xlabel=key, title=f"non-IID level {level}")
            axes.set_xscale("log" if key == "seconds" else "linear")
        row[0].set_ylabel("test accuracy")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=8)
    figure.suptitle(title)
    figure.savefig(path, dpi=80)


def draw_costs(path):
    """Plot the results that the server receives, and the mean round by the number of shards."""
    counts = range(40, 201, 40)
    found = [outcomes(load_fleet(EXAMPLES / "paper-mnist.toml", {"shards": k})) for k in counts]
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    load, times = figure.subplots(1, 2)
    for scheme in SCHEMES:
        label, colour = scheme_label(scheme), COLOURS[scheme]
        load.bar_label(load.barh(label, found[0][scheme].server_messages, color=colour))
        times.plot(counts, [f[scheme].round_ms.mean() for f in found], ".-", color=colour)
    load.set(xlabel="results that the server receives in a round")
    times.set(xlabel="shards (K)", ylabel="mean round (ms)", ylim=(0, None))
    figure.savefig(path, dpi=80)


def table_rows(name, levels, targets):
    """Yield a Markdown row for each non-IID level: each scheme's seconds to the target accuracy."""
    for level, schemes, target in zip(LEVELS, levels, targets, strict=True):
        reached = (
            next((f"{p.seconds:.0f}" for p in points if p.accuracy >= target), "never")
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
        fleets = (load_fleet(EXAMPLES / name, {**keys, "non_iid": level}) for level in LEVELS)
        return [curves(fleet, trained) for fleet in fleets]

    draw_costs(given.out / "costs.png")
    table = [f"| Seconds to reach | Target | {' | '.join(map(scheme_label, SCHEMES))} |"]
    table.append("| --- " + "| ---: " * (1 + len(SCHEMES)) + "|")
    keys = {"data_dir": given.mnist_dir, "rounds": given.mnist_rounds}
    mnist = at_each_level("paper-mnist.toml", SCHEMES, **keys)
    draw_accuracy(mnist, "MNIST, logistic regression", given.out / "mnist.png")
    table += table_rows("MNIST", mnist, MNIST_TARGETS)
    if given.cifar_rounds:
        keys = {"data_dir": given.cifar_dir, "rounds": given.cifar_rounds, "evaluate_every": 5}
        keys |= {"batch_size": given.cifar_batch, "learning_rate": 0.02}
        cifar = at_each_level("paper-cifar10.toml", ("auto", "greedy"), **keys)
        images = len(Problem.of(load_fleet(EXAMPLES / "paper-cifar10.toml", keys)).dataset.train_y)
        size = f"{images} images, {given.cifar_rounds} rounds, batches of {given.cifar_batch}"
        draw_accuracy(cifar, f"CIFAR-10 at a reduced size: {size}", given.out / "cifar10.png")
        best = [max(point.accuracy for point in schemes["auto"]) for schemes in cifar]
        table += table_rows("Reduced CIFAR-10", cifar, np.floor(95 * np.array(best)) / 100)
    (given.out / "table.md").write_text("\n".join(table) + "\n")
    print("\n".join(table))


if __name__ == "__main__":
    main()
