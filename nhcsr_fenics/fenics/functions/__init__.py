"""DOLFINx's Functions: their values as arrays, and the images or results that they stand for."""
