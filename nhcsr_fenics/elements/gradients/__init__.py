"""The derivative of the discrete residual p . (K u - b) by the conductivity of each pixel.

With the adjoint solution p, this is minus the gradient of a functional of u. It is a product of a
vector with a Jacobian, or *vjp*. `residual` has the form and its derivative by the element tables.
`q1`, `graded` and `gated` continue the chain rule from their tables to the pixels.
"""
