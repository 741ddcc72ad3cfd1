"""The processes in which a worker runs a Flower app, as the agent sees them.

The agent runs none of the app's code. For each run it starts a *fork server*, which imports the
libraries that the app uses and nothing of the app itself. Each partition gets a fork of that, which
imports the app and then answers that partition's messages (`compute.partition`).
"""
