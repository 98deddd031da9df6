"""NH-CSR as published."""
