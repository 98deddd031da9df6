"""NH-CSR as published."""

from ... import compat

compat.load_apart("torch")
