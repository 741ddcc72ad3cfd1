"""Whole-system drills, each checked against a separately computed answer. See README.md."""
