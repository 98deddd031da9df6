"""The derivative of a solution's residual by the conductivity of each pixel.

Let u solve a(u, v) = L(v), and let the *adjoint* p solve a(v, p) = dJ(v) for a functional J. Then

    dJ/dk = -d/dk (a(u, p) - L(p)),

in which u and p are held fixed. For an exact solve the bracket's derivative is the integral of
grad u . grad p over the pixel. Here it is that of the discrete form, for the cells of the `Plan`.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..elements.base import Layout
from ..elements.condensed import CondensedElements
from ..elements.gradients.residual import Argument, ResidualForm, Vjp, on_pixels
from ..media.image import Image
from ..runtime.arrays import Array
from ..runtime.libraries import is_tensor, library, to_numpy
from ..runtime.mpi import MPI
from ..runtime.parallel import raise_collectively, sum_over_ranks
from .families import Family
from .plan import Plan
from .solution import Solution


def check_differentiable(plan: Plan) -> None:
    """Raise ValueError if a plan's answer has no gradient by the conductivity."""
    if plan.family is Family.SMOOTH:
        raise ValueError(
            f"a Scan with pixels='{plan.A.pixels}' has no gradient: use pixels='blocks'"
        )
    if plan.family is Family.PAPER:
        raise ValueError(f"model='{plan.options.model}' has no gradient: leave model= out")


def residual_gradient(pairs: Sequence[tuple[Solution, Solution]], by_entries: bool = False) -> Any:
    """Differentiate the sum of a(u, p) - L(p) over some pairs by the user's conductivity.

    Args:
        pairs: Each u with its adjoint p, on the same cells. All have images of one shape, with the
            same zeros and anisotropy. Pairs that share their elements share most of the work.
        by_entries: Whether to differentiate by each entry of the conductivity's tensor.

    Returns:
        On every rank `[*pixels]`, or the symmetric `[*pixels, axis, axis]` in array order. All is
        in the user's units. Pixels that do not conduct have 0.
    """
    terms = []
    of_loads: Any = 0.0
    for u, p in pairs:
        box = u.samples.box
        weight = u.units[1] * p.units[1] * box.length ** (box.dim - 2) / u.operator.grid.unit
        terms.append((u.operator.elements.vjp, _form(u, p, weight)))
        of_loads = of_loads + weight * _of_loads(u, p, by_entries)
    first, _ = pairs[0]
    return differentiated(first.grid.comm, first.samples.A, terms, by_entries, of_loads)


def differentiated(
    comm: MPI.Intracomm,
    A: Image,
    terms: Iterable[tuple[Vjp, ResidualForm]],
    by_entries: bool,
    known: Array | float = 0.0,
) -> Any:
    """Differentiate a sum of forms by an image, and return it as `residual_gradient` does.

    Args:
        comm: The ranks.
        A: The image. If it holds a tensor, the result is a tensor on that device.
        terms: Each form, with the `vjp` of its elements.
        by_entries: As in `residual_gradient`.
        known: `[channel, *pixels]`: a further part of this rank's result, as from a `Vjp`.
    """
    forms_of: dict[Vjp, list[ResidualForm]] = {}
    for vjp, form in terms:
        forms_of.setdefault(vjp, []).append(form)
    xp = library(A.values)

    def beside_image(values: Any) -> Any:
        if not is_tensor(A.values):
            values = to_numpy(values)
        return xp.asarray(values, dtype=xp.float64, device=A.values.device)

    total = xp.zeros(
        (1 + by_entries * A.ndim**2, *A.shape), dtype=xp.float64, device=A.values.device
    )
    with raise_collectively(comm):
        if isinstance(known, np.ndarray):
            total += beside_image(known)
        for vjp, forms in forms_of.items():
            total += beside_image(vjp(forms, by_entries))
    if comm.size > 1:
        total = beside_image(sum_over_ranks(comm, to_numpy(total)))
    if A.porosity < 1:
        total = xp.where(A.values > 0, total, 0.0)
    if not by_entries:
        return total[0]
    entries = total[1:].reshape(A.ndim, A.ndim, *A.shape)
    entries = (entries + entries.swapaxes(0, 1)) / 2
    # A network gives only the derivative by A exactly, and of the entries their cell means' part.
    # The rest comes from the corners of the pixels, and is taken to have no direction.
    anisotropy = {at: beside_image(entry) for at, entry in _anisotropy(A).items()}
    rest = total[0] - sum(entry * entries[at] for at, entry in anisotropy.items())
    for axis in range(A.ndim):
        entries[axis, axis] += rest / (A.ndim * anisotropy[axis, axis])
    return xp.moveaxis(entries, (0, 1), (-2, -1))


def _anisotropy(A: Image) -> dict[tuple[int, int], Any]:
    """Return all entries of the tensor that multiplies A, apart from those that are zero."""
    upper: dict = A.anisotropy or {(axis, axis): 1.0 for axis in range(A.ndim)}
    return upper | {(j, i): entry for (i, j), entry in upper.items()}


def _form(u: Solution, p: Solution, weight: float) -> ResidualForm:
    """Take from two solutions what the derivative by their elements needs."""
    operator = u.operator
    elements = operator.elements
    cut = operator.geometry.cut

    def argument(solution: Solution) -> Argument:
        load = solution.load
        source = offsets = None
        has_source = load.source is not None or solution.operator.uptake is not None
        if has_source and isinstance(elements, CondensedElements):
            source = elements.net_source(solution.operator, load, solution.unknowns)
        if cut is not None and solution.seen.cut_terms is not None:
            offsets = cut.offsets_by_kind(solution.seen.cut_terms, elements.diffusion, load.slopes)
        return Argument(solution.unknowns, source, load.slopes, offsets)

    # A floating cluster that is left out of either solve adds nothing.
    active = operator.active
    if active is not None and p.operator.active is not None:
        active = active & p.operator.active
    form = ResidualForm(argument(u), argument(p), active, weight)
    if cut is None:
        return form
    kinds, factors = cut.factors_by_kind(elements.diffusion)
    return form._replace(cuts=kinds, factors=factors)


def _of_loads(u: Solution, p: Solution, by_entries: bool) -> Array | float:
    """Return `[channel, *pixels]` or 0: what the form owes to the slopes and to a Robin outline.

    Both depend on each cell's own conductivity. The elements act on u less the linear function that
    balances G, so the products of that function's gradient with the others are added here.
    """
    geometry = u.operator.geometry
    grid = geometry.grid
    layout: Layout = geometry.layout
    has_slopes = u.load.slopes is not None or p.load.slopes is not None
    if not has_slopes and geometry.cut is None:
        return 0.0
    total = np.zeros((1 + grid.dim**2, *layout.A.shape))
    if has_slopes:
        u_rest, u_whole = _mean_gradients(u)
        p_rest, p_whole = _mean_gradients(p)
        volumes = geometry.volumes() * (u.operator.diffusion.classes > 0)
        anisotropy = _anisotropy(layout.A)
        for channel, (i, j) in enumerate(np.ndindex(grid.dim, grid.dim), 1):
            products = u_whole[i] * p_whole[j] - u_rest[i] * p_rest[j]
            total[channel] = on_pixels(volumes * products, grid, layout.A.shape)
            total[0] += anisotropy.get((i, j), 0.0) * total[channel]
    if geometry.cut is not None and u.seen.cut_terms is not None and p.seen.cut_terms is not None:
        by_log = geometry.cut.robin_vjp(u.seen.cut_terms, u.unknowns, p.seen.cut_terms, p.unknowns)
        total[0] += on_pixels(by_log, grid, layout.A.shape) / layout.A[...].clip(min=1e-300)
    return total[: 1 + by_entries * grid.dim**2]


def _mean_gradients(solution: Solution) -> tuple[Array, Array]:
    """Return `[axis, *cells]`: the cells' mean gradients without the slopes, and with them."""
    operator = solution.operator
    geometry = operator.geometry
    assert isinstance(operator.elements, CondensedElements)
    u = solution.unknowns
    if geometry.cut is not None and solution.seen.cut_terms is not None:
        u = geometry.cut.extended(solution.seen.cut_terms, u, operator.diffusion)
    rest = operator.elements.mean_rises(operator, solution.load, u)
    whole = rest.copy()
    if solution.load.slopes is not None:
        whole += solution.load.slopes
    for axis, length in enumerate(geometry.layout.sizes):
        lengths = length if geometry.graded is None else geometry.graded.lengths(axis)
        rest[axis] /= lengths
        whole[axis] /= lengths
    return rest, whole
