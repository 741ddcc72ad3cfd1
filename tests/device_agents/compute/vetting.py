"""Imports the modules that its arguments name, and prints the states of all random generators.

Run it twice: a state that both runs print is that of a seeded generator. With `--fork` it imports
them as a fork server does, and prints a line from each of two forks.
"""

import gc
import hashlib
import json
import os
import pickle
import random
import sys
import tempfile
from importlib import import_module

import flwr.clientapp  # noqa: F401
import numpy as np


def print_states():
    tempfile._get_candidate_names().rng  # noqa: B018  (It makes a new generator in a fork.)
    states = []
    for found in gc.get_objects():
        if issubclass(type(found), random.Random) and not isinstance(found, random.SystemRandom):
            states.append(found.getstate())
        elif issubclass(type(found), np.random.BitGenerator):
            states.append(found.state)
    print(json.dumps(sorted(hashlib.md5(pickle.dumps(s)).hexdigest() for s in states)), flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "--fork":
        from device_agents.compute.processes import entropy, fork_server, libraries

        libraries.share(libraries.with_unchanged_environment(sys.argv[2:]))
        assert libraries.can_fork(), libraries.unsafe_import()
        assert set(sys.argv[2:]) <= set(sys.modules), "an import has failed"
        for _ in range(2):
            os.waitpid(fork_server.in_fork(lambda: (entropy.reseed(), print_states())), 0)
    else:
        for name in sys.argv[1:]:
            import_module(name)
        print_states()
