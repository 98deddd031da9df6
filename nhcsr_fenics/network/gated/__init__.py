"""The model of the exact solution, in any dimension: a lift with gated corners."""
