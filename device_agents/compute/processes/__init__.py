"""The processes in which a worker runs a Flower app, as the agent sees them.

The agent runs none of the app's code. For each run it starts a *fork server*, which imports those
of the app's libraries that are safe to share. Each partition gets a fork of that, which imports the
app and its other libraries, and then answers that partition's messages (`compute.partition`).
"""
