"""The tests. Their folders mirror the source; CONTRIBUTING.md says what goes where."""
