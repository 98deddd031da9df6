"""Turn the user's UFL forms into a `Problem`, which holds nothing of UFL.

Start with `form_reader.py`. It takes these steps:

1. `terms.py` multiplies the forms out into products, and `residual.py` sorts those of a
   nonlinear residual. `diffusion.py` collects the terms K grad u . grad v.
2. `medium_reader.py` finds the Function in K that stands for the image A.
3. `problem_builder.py` scales all terms to the unit box. `snapshot.py` copies their data, and
   `box_boundary.py` or `outline_boundary.py` reads the boundary conditions.
4. `form_check.py` makes sure that u_h really solves the forms.

A form that DOLFINx can assemble but the pixel grid cannot represent raises `UnsupportedTerm`.
"""
