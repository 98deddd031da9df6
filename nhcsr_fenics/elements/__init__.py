"""Finite elements on a regular grid: each cell's matrix and load, and the field inside the cell.

Start with `base`, which defines the `Elements` protocol and the words that this folder uses.

| Modules | Job |
| --- | --- |
| `q1` | Standard bilinear and trilinear elements |
| `lifted`, `gated`, `smooth` | Elements whose matrices a network predicts from nearby pixels |
| `graded` | Lumped elements on cells that are refined towards their faces |
| `condensed`, `interiors` | What the last four families share |
| `geometry` | The cells of any family, as a grading and the domain's outline shape them |
| `samples` | The input: a problem's data, sampled on a grid |
| `operator`, `inflows` | The output: the linear system, and each element's residual |
| `gradients/` | The derivative of that residual by each pixel's conductivity |
"""
