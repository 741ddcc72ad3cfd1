"""What tests and benchmarks share: ways to run a fleet, to break it, and to check its result."""
