"""Fits a line to one station's readings, with momentum that it keeps in memory."""

import argparse

import flwr as fl
import numpy as np


class Station(fl.client.NumPyClient):
    def __init__(self, number: int) -> None:
        rng = np.random.default_rng(number)
        self.x = np.column_stack([rng.normal(number / 4, 1, 100), np.ones(100)])
        self.y = self.x @ [2.0, 0.5] + rng.normal(0, 0.1, 100)
        self.velocity, self.steps = np.zeros(2), 0

    def get_parameters(self, config):
        return [np.zeros(2)]

    def fit(self, parameters, config):
        (line,) = parameters
        self.velocity = 0.5 * self.velocity + self.x.T @ (self.x @ line - self.y) / len(self.y)
        self.steps += 1
        return [line - 0.3 * self.velocity], len(self.y), {}

    def evaluate(self, parameters, config):
        return float(np.mean((self.x @ parameters[0] - self.y) ** 2)), len(self.y), {}


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--id", type=int, required=True)
    parser.add_argument("--address", default="127.0.0.1:8080")
    arguments = parser.parse_args()
    station = Station(arguments.id)
    fl.client.start_client(server_address=arguments.address, client=station.to_client())
    print(f"station {arguments.id} took {station.steps} steps")
