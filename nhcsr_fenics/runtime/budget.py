"""The one limit on how finely the package divides a problem of its own accord."""

CELL_BUDGET = 12_000_000
"""The most cells, summed over all ranks, that splitting an image's pixels may create.

The budget is fixed, and is not derived from the available memory or the number of ranks, so that
answers do not depend on the machine. An image that already has more pixels is not coarsened.
"""

CHEAP_CELLS = CELL_BUDGET // 40
"""The part of the budget that is spent on making an acceptable answer better."""
