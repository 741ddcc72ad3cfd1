"""Runs the user's code on a worker: the gradients of a task, or a Flower ClientApp.

`loader.py` picks one of the two. `gradients.py` computes in the agent's own process.
`client_app.py` runs the app in other processes, which `processes/` manages and whose code is in
`partition/`.
"""
