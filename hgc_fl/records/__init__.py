"""The events that a run reports, and the run folder in which they are kept."""
