"""Everything on the server that knows Flower: our strategies, our grid, and `flwr run`.

A ServerApp sends its messages to `grid.MqttGrid`, whose nodes are partitions of the data.
`following/` works out which round the messages belong to, `exchange/` turns them into work for the
fleet and the results into replies, and `resuming/` saves a strategy's state for `--resume`.
"""
