"""All that runs on a device. It needs Python 3.8, NumPy and paho, and nothing else.

The public names are in `device_agents.tasks` and `device_agents.predicting`; the other modules may
change in any release.
"""
