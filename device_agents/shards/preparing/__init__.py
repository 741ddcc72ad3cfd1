"""Preprocesses raw samples into a task's inputs and targets, on the server and on devices.

Whoever has data makes a `Summary` of it, which holds no row. Summaries add up. From their sum the
server chooses one `Preparation`, which each holder then applies to its own rows.
"""
