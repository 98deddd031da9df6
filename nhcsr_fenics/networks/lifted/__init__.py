"""The default model: a learned operator on the pixel grid, and a decoder."""
