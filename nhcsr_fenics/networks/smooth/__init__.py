"""The networks for scans of smooth interfaces, whose pixels are samples or means of A.

`elements` predicts the finite elements of the pixels near an interface, and `restoration` removes
the blur and the noise of a grey scan. A pixel's *share* is the fraction of it that the better of
two phases fills.
"""
