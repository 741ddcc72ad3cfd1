"""`python -m benchmarks` prints every figure of docs/performance.md."""
