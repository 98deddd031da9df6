"""What the tests and the benchmarks share: independent solves, drawn problems and launchers."""
