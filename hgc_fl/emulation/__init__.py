"""A fleet as local processes on real brokers, with the delays of the runtime model."""
