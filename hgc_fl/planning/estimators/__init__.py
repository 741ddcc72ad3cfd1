"""The estimators, which fit the runtime model's timings to what a run measures."""
