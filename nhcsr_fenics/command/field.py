"""The command's field: which problem it solves, and the files that show it."""

import argparse
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from dolfinx import fem

import nhcsr_fenics as nh

from ..fenics.inference.assembly_search import FEWEST_CELLS
from ..fenics.meshes.cells import bounds
from ..fenics.meshes.requirements import owned_values
from ..grid.box import named_sides
from ..media.image import Image
from ..runtime.diagnostics import IllPosedWarning, warn
from .medium import Medium

__all__ = ["Paths", "solve_field"]


class Paths(NamedTuple):
    """Where a sample lets anything flow.

    Attributes:
        is_prism, spans: By axis name: whether the mask stays the same, and a cluster spans it.
        has_sealed: Whether a cluster touches no side.
    """

    is_prism: dict[str, bool]
    spans: dict[str, bool]
    has_sealed: bool

    @classmethod
    def of(cls, medium: Medium) -> "Paths":
        dim = len(medium.shape)
        axes = {name: dim - 1 - k for k, name in enumerate("xyz"[:dim])}
        inside = medium.scan.inside()
        is_prism = {name: inside is None or Image(inside).layered(axes[name]) for name in axes}
        neighbours = None if medium.scan.pixels == "blocks" else np.ones((3,) * dim)
        clusters, count = scipy.ndimage.label(medium.conducts(), neighbours)
        spans = {}
        touching = set()
        for name, axis in axes.items():
            low, high = (set(np.unique(clusters.take(end, axis))) - {0} for end in (0, -1))
            spans[name] = bool(low & high)
            touching |= low | high
        return cls(is_prism, spans, len(touching) < count)

    def best(self) -> str:
        """Choose the first axis of those that suit a flow most."""
        return max(self.spans, key=lambda name: (self.is_prism[name], self.spans[name]))

    def check(self, flow: str) -> None:
        """Warn if a flow along that axis says little of the material."""
        if not self.is_prism[flow]:
            warn(
                IllPosedWarning,
                f"the mask changes along {flow}, so u is fixed only where the sample touches the "
                "image's sides, and the discharge gives no conductivity",
            )
        if not self.spans[flow]:
            warn(
                IllPosedWarning,
                f"no conducting path spans the sample along {flow}, so nothing flows",
            )


def solve_field(medium: Medium, flow: str | None, args: argparse.Namespace) -> dict[str, Any]:
    """Solve for a flow along an axis, or else for f = 1. Write the files, and describe it all."""
    dim = len(medium.shape)
    A = medium.scan if medium.size is None else nh.Scan(medium.scan.values, pixels=args.pixels)
    sides = list(named_sides(dim))
    if flow is None:
        found: dict[str, Any] = {"problem": "f = 1, and u = 0 on the boundary"}
        f = 1.0
        ends = dict.fromkeys(sides, 0.0)
    else:
        found = {"problem": f"u falls from 1 to 0 along {flow}, with f = 0 and closed sides"}
        f = 0.0
        k = "xyz".index(flow)
        ends = {sides[2 * k]: 1.0, sides[2 * k + 1]: 0.0}
    cells = args.cells or [max(FEWEST_CELLS, n // 4) for n in medium.shape[::-1]]
    u_h = nh.solve_coarse(A, cells, f=f, size=medium.size or 1.0, dirichlet=ends)

    is_smooth = args.pixels != "blocks"
    is_exact = args.exact or is_smooth or dim == 3 or not medium.along(0).all()
    alpha = args.alpha
    if alpha is None:
        alpha = 16 if dim == 2 else 4
    options = {"r": math.inf if is_exact else None, "model": args.model, "device": args.device}
    V = u_h.function_space
    with nh.Corrector(V, A, alpha, bcs=_conditions(u_h, list(ends)), **options) as corrector:
        u = corrector(u_h, f, args.tol)
        q = nh.flux(u)
        if args.output:
            nh.write_xdmf(args.output, u, q, A=A)
        if args.picture:
            nh.plot(u_h, u, A=A, titles=["coarse", "corrected"], path=args.picture)

        coarse, fine = (space.dofmap.index_map.size_global for space in (V, corrector.V))
        found["nodes"] = {"coarse": coarse, "fine": fine}
        if flow:
            found["discharge"] = _discharge(q, "xyz".index(flow))
        norm = "energy error against the fine solve"
        if is_exact:
            norm = "L2 error against the exact solution"
        if is_smooth:
            norm = "error of the material's dissipation"
        if args.tol and not is_exact:
            found["error_estimate"] = {"of": norm, "at_most": args.tol}
        elif (
            dim == 2 or is_smooth
        ):  # For blocks in 3D, the estimate would take eight times the solve.
            found["error_estimate"] = {"of": norm, "about": corrector.estimate_error(u_h, f)}
    found["files"] = [str(path) for path in (args.output, args.picture) if path]
    return found


def _conditions(u_h: fem.Function, sides: list[str]) -> list[fem.DirichletBC]:
    box = bounds(u_h.function_space.mesh)
    x = u_h.function_space.tabulate_dof_coordinates()[:, box.dim - 1 :: -1]
    in_box = (x - box.low) / box.size
    bcs = []
    for name in sides:
        axis, end = divmod(named_sides(box.dim)[name], 2)
        dofs = np.flatnonzero(np.abs(in_box[:, axis] - end) < 1e-6)
        bcs.append(fem.dirichletbc(u_h, dofs.astype(np.int32)))
    return bcs


def _discharge(q: fem.Function, component: int) -> float:
    """Integrate a flux on equal cells over a section across x, y or z. Collective."""
    mesh = q.function_space.mesh
    box = bounds(mesh)
    total = mesh.comm.allreduce(owned_values(q, "q")[component :: box.dim].sum())
    mean = total / q.function_space.dofmap.index_map.size_global
    return float(mean * box.size.prod() / box.size[::-1][component])
