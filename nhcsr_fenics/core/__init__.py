"""The ways from a problem to its solution, and the choice among them."""
