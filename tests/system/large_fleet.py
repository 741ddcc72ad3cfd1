"""Takes a large virtual fleet through seeded faults. Every round's sum is checked by shard."""

import argparse
import time
from functools import partial
from statistics import median

from tests.harness.virtual.faults import run_through_faults


def main():
    parser = argparse.ArgumentParser("python -m tests.system.large_fleet", description=__doc__)
    for name, default in (("gateways", 20), ("workers", 50), ("rounds", 1000), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument(
        "--app", action="store_true", help="schedule each round, as for a Flower app"
    )
    fleet, faults, times_s = run_through_faults(
        **vars(parser.parse_args()), show=partial(print, flush=True)
    )
    healthy = {notice.device for notice in fleet.notices("left")} - faults.silenced
    print(f"{len(times_s)} exact rounds through {dict(faults.counts)}, in {len(fleet.plans)} plans")
    print(f"A round took {median(times_s):.2f} s as a median, and {max(times_s):.2f} s at most")
    print(f"Devices that were never down and were reported gone: {len(healthy)}")
    print(f"The test took {time.process_time():.0f} s of a core")


if __name__ == "__main__":
    main()
