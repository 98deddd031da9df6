"""Each cell's matrix and load weights, from Q1 or from a network, and the field inside it."""
