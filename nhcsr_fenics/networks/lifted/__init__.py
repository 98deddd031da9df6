"""`lifted`, the default model in 2D. It reproduces the Q1 solution on a mesh finer than the pixels.

The network condenses the fine mesh of each pixel into one element on the pixel's four corners.
After the solve on the pixel grid, the decoder lifts that solution back onto the fine mesh.
"""
