"""From raw samples to a task's inputs and targets, for the server's data and the devices' alike.

Whoever has data makes a `Summary` of it, which holds no row. Summaries add up. From their sum the
server chooses one `Preparation`, which each holder then applies to its own rows.
"""
