"""`gated`, the model of the exact solution on blocks of constant A, in 2D and 3D.

Two conductors that touch only at a corner share a node of the grid, though hardly any flow can pass
between them. So each element is joined to each of its nodes through a resistor. A corner's *gate*,
between 0 and 1, says how open that joint is.

`features` computes the gates and the network's inputs, `network` is the MLP, `elements` builds the
element matrices from its outputs, and `decoder` reconstructs u inside the pixels. `in_torch`
has the features and the elements for tensors.
"""
