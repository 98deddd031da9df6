"""The gradient of a functional of results, by the adjoint method.

Let the results solve R(u, m; v) = 0, where m stands for the images and the Constants. Then

    dJ/dm = (J's explicit derivative) - dR/dm(u, m; p),    where    dR/du(v; p) = dJ/du(v).

The right side of the second equation is the result's *load*, and p is its *adjoint*. An earlier
result in R is one more m, and the derivative by it is a load on that result. So a time loop is
walked backwards, one adjoint solve a step.

Each call leaves a *tape* with its solution, which holds R as the call had it. Start at
`gradient.py`, which goes through these modules:

1. `functional.py` finds the loads of J, and its explicit derivatives.
2. `on_grid.py` and `on_mesh.py` have the two kinds of tape, which solve for p and differentiate R.
3. `chain_rule.py` differentiates the user's expressions, and `totals.py` adds up the answer.
4. `jumps.py` refuses an expression for which the chain rule would be wrong.
"""
