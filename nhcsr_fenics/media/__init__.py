"""Images of the conductivity A: their values, their place in space and their tensors.

A `Scan` is what the user passes. `placement` lays it onto equal pixels that fill a box, and
`validation` turns those, or any array, into the `Image` that the solvers read.
"""
