"""The tests, with the oracles and problems that the benchmarks borrow."""
