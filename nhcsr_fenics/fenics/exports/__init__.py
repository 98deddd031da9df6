"""Files and pictures of Functions.

`writers` has the public calls that export. They sample the Functions with `fields`, and hand the
arrays to `xdmf` or `vtkhdf`, which sort them into the file's order with `ordering`. `plots` draws
the slices that `slices` cuts, and `raster` finds the cell behind each point of such a slice.
"""
