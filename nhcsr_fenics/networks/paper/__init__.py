"""NH-CSR as published."""

from ...runtime import installation

installation.load_apart("torch")
