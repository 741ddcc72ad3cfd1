"""Averages four stations' lines, and prints the result."""

import argparse

import flwr as fl


def line_metrics(server_round, arrays, config):
    """Return the model's gain and offset as metrics, so that the `History` keeps them."""
    gain, offset = arrays[0]
    return 0.0, {"gain": float(gain), "offset": float(offset)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--address", default="127.0.0.1:8080")
    arguments = parser.parse_args()
    strategy = fl.server.strategy.FedAvg(
        min_fit_clients=4, min_evaluate_clients=4, min_available_clients=4, evaluate_fn=line_metrics
    )
    history = fl.server.start_server(
        server_address=arguments.address,
        config=fl.server.ServerConfig(num_rounds=arguments.rounds),
        strategy=strategy,
    )
    line = {name: values[-1][1] for name, values in history.metrics_centralized.items()}
    print("gain {gain:.6f}, offset {offset:.6f}".format(**line))
    print("losses", *(f"{loss:.6f}" for _, loss in history.losses_distributed))
