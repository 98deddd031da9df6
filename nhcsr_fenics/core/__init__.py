"""From a boundary value problem on an image to its solution, with no DOLFINx.

Start at `solve.py`, which has the whole method in one function. It takes a `Problem`, makes a
`Plan` of which elements and how many cells to use, and returns a `Solution` with its diagnostics.

These words are used throughout:

- A *pixel* is one value of the image of the conductivity A, in 2D or 3D.
- The *cells* are the pixels, or equal parts of them. The *split* counts the cells in a pixel along
  each axis. The linear system has one unknown on each corner of a cell.
- *Elements* give each cell its stiffness matrix, and the field inside it. Learned elements get
  these from a network that looks at the surrounding pixels.
- The *reference* is the answer that the user asks for: the *fine solve*, which is the Q1 finite
  element solution with r cells in a pixel, or the *exact solution* of the equation.
- The *reference grid* divides the cells further. The solution is *decoded* to its nodes.

These types come from the folders below:

- An `Image` holds A and what is known of it, such as its contrast and its porosity.
- A `Box` is the domain in the user's units, and a `Grid` is this rank's strip of a regular grid.
- A *field* is an array over a rank's nodes with a margin of one node, which `Grid.exchange` fills
  with the neighbouring ranks' values.
- A `SampledProblem` is a problem's data evaluated on a grid.
- An `Operator` and a `Load` are the two sides of the linear system K u = b.

Every tuple and array is in array order, `(y, x)` or `(z, y, x)`. Unless a docstring says otherwise,
functions are collective: every rank must call them with the same arguments.
"""
