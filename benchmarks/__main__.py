"""Runs the benchmarks, and prints each figure as a ratio of two measurements from this run."""

import argparse
import os
import tempfile
from pathlib import Path


def main():
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"  # As on an emulated device. It must be set before NumPy loads.
    from benchmarks import (
        adaptation,
        bits,
        cnn,
        compute,
        device_data,
        far,
        flwr_run,
        footprint,
        lab,
        lateness,
        links,
        overhead,
        quorum,
        release,
        round_time,
        sampled,
        simulation,
        tables,
        virtual,
    )
    from benchmarks.bench import Bench
    from tests.harness import namespaces

    known = {
        function.__name__.replace("_", "-"): function
        for function in (
            *(virtual.virtual, simulation.traces),
            *(round_time.model, round_time.stock),
            *(lab.backups, lab.app, lab.mixed, lab.stock_rack),
            *(lateness.crowd, lateness.busy_cores, lateness.radios, lateness.thousand),
            *(sampled.sampled, sampled.sampled_fleets, sampled.sampled_few),
            *(
                sampled.sampled_reach,
                sampled.sampled_imports,
                sampled.sampled_stock,
                sampled.sampled_memory,
            ),
            *(quorum.quorum, quorum.quorum_fleets, quorum.quorum_gradients, quorum.quorum_healthy),
            *(device_data.copying, device_data.local_rounds),
            *(device_data.windows, device_data.tests_beside_rounds),
            *(overhead.small, overhead.readings, overhead.superlink, overhead.large),
            *(release.app_overhead, release.gradient_overhead, release.beside_release),
            *(links.links, links.links_stock_flower, links.links_unwrapped, links.links_short),
            *(links.links_evaluation, links.links_large, links.links_frozen, links.links_release),
            *(links.links_bits, links.links_bits_large, links.links_bits_cnn),
            *(far.far, far.far_copying, cnn.cnn_app, flwr_run.flwr_run),
            *(bits.bits_accuracy, bits.bits_app, bits.bits_quantization),
            *(compute.encoding, compute.planning, tables.table),
            *(footprint.scale, footprint.agents, footprint.idle, footprint.growth, footprint.start),
            footprint.app_growth,
            footprint.per_device,
            *(adaptation.cold_start, adaptation.slowdown, adaptation.steadiness),
        )
    }
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(known)}")
    parser.add_argument("--data-dir", type=Path, help="MNIST's folder; else it is downloaded")
    parser.add_argument("--keep", type=Path, help="a new folder in which to keep the runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - known.keys():
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    with tempfile.TemporaryDirectory(prefix="hgc-bench-") as scratch:
        if arguments.keep:
            arguments.keep.mkdir(parents=True)
        data_dir = arguments.data_dir and str(arguments.data_dir.absolute())
        bench = Bench(Path(arguments.keep or scratch).absolute(), data_dir)
        print("| Measure | hgc-fl | Beside | Ratio | Target |\n| --- | ---: | ---: | ---: | --- |")
        for name in arguments.names or known:
            if name.startswith(("links", "cnn")) and not namespaces.available():
                print(f"| `{name}` was left out: it needs root, iproute2 and nftables | | | | |")
                continue
            for row in known[name](bench):
                print(row, flush=True)


if __name__ == "__main__":
    main()
