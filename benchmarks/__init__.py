"""Speed, memory and error beside other solvers. Run `python -m benchmarks --help`."""
