"""The benchmarks that `python -m benchmarks` runs. Each module has a `measure`."""
