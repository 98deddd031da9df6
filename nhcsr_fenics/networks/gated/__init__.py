"""The model of the exact solution, in any dimension: elements with gated corners."""
