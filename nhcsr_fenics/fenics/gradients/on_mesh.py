"""The tape of a solve on the user's mesh.

The residual there is a UFL form, in which Functions of cell means or of upscaled tensors stand for
the expressions of images. UFL differentiates the form by those Functions, and the chain rule goes
on from them to the pixels.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.corealg.traversal import traverse_unique_terminals

from ...core.discretisation import Cache
from ...grid.box import Scattered
from ...grid.fields import Analytic, evaluated
from ...grid.points import Points
from ...runtime.arrays import Array
from ..forms.expressions import Expr, Leaf, lowered, translated
from ..forms.snapshot import Origins
from ..forms.sources import ConstantSource, ResultSource, Source, Variable
from ..meshes.any_cells import GeneralView
from ..meshes.data import parents_of
from ..meshes.spaces import new_function
from ..meshes.subdivision import Indices, Subdivision
from ..meshes.tessellation import basis_at
from ..on_mesh.conditions import Condition, point_loads, prescribed
from ..on_mesh.images import common_pixels, is_solid, tensor_image
from ..on_mesh.inputs import PlacedImage
from ..on_mesh.level import assembled
from ..on_mesh.newton import Jacobian
from ..on_mesh.solution import MeshSolution
from ..on_mesh.system import MeshProblem
from .chain_rule import derivative, variables_in
from .jumps import check_integrals
from .pixels import PixelShares, through_upscaling
from .tape import Tape
from .totals import Totals

_RTOL = 1e-8


class MeshLoad:
    """The derivative of a functional by the dofs of a solution on a level, which starts as zero.

    Attributes:
        by_piece: `[piece, dof]`: the parts that add up to it.
    """

    def __init__(self, solution: MeshSolution) -> None:
        self._solution = solution
        level = solution.level
        self.by_piece = np.zeros((len(level.pieces.cells), level.V.dofmap.list.shape[1]))

    def add(self, by_dof: fem.Function, pieces: Subdivision | None = None) -> None:
        """Add the functional `by_dof . (the solution, interpolated)`. Collective.

        Args:
            by_dof: Its weights. Those of the ghosts are not read.
            pieces: The subdivision that its mesh was made from, if that is a level's.
        """
        solution = self._solution
        level = solution.level
        V = by_dof.function_space
        if pieces is None:
            pieces = solution.pieces_of(V.mesh)
        if pieces is None or pieces.coarse.mesh is not solution.coarse.mesh:
            (dofs,) = np.nonzero(by_dof.x.array[: V.dofmap.index_map.size_local])
            box = solution.coarse.box
            x = (V.tabulate_dof_coordinates()[dofs, box.dim - 1 :: -1] - box.low) / box.size
            x, weights = (
                np.concatenate(level.comm.allgather(a)) for a in (x, by_dof.x.array[dofs])
            )
            np.add.at(self.by_piece, *point_loads(level, solution.coarse, Points(x, weights)))
            return
        # The cells around a dof share its weight.
        by_dof.x.scatter_forward()
        shares = by_dof.x.array / _cells_at_dofs(V).clip(min=1)
        weights = parents_of(V.mesh).routes.to_pieces(shares[V.dofmap.list]).ravel()
        parents, points = pieces.in_parents(np.asarray(V.element.interpolation_points, float))
        if (used := np.flatnonzero(weights)).size:
            cells, points = level.pieces.locate(parents[used], points[used])
            basis = basis_at(level.V.element.basix_element, points)
            np.add.at(self.by_piece, cells, weights[used, None] * basis)


class MeshTape(Tape):
    """What a solution's `LevelSystem` lacks for a gradient: where its data came from."""

    def __init__(self, problem: MeshProblem, solution: MeshSolution) -> None:
        super().__init__(problem.nodal.comm, problem.recorded)
        terminals = solution.system.forms.terminals
        self._sources = {terminals[slot]: source for slot, source in problem.sources.items()}
        inputs = {terminals[slot]: data for slot, data in problem.inputs.items()}
        self._images = {w: data for w, data in inputs.items() if isinstance(data, PlacedImage)}
        self._numbers = {w: data for w, data in inputs.items() if isinstance(data, np.ndarray)}
        self._fixed_dofs = [condition.is_fixed for condition in problem.conditions]
        self._nodal = problem.nodal
        self._wells = problem.wells
        self._A = problem.A

    def sources(self) -> list[Source]:
        return [*self._sources.values(), *super().sources()]

    def no_load(self, solution: MeshSolution) -> MeshLoad:
        return MeshLoad(solution)

    def pull_back(self, solution: MeshSolution, totals: Totals, cache: Cache) -> None:
        system = solution.system
        level = solution.level
        terminals = {w for w, source in self._sources.items() if totals.wants(source)}
        known = {w: function.x.array for w, function in system.functions.items()} | self._numbers
        check_integrals(self.comm, system.forms.stated, terminals | {system.forms.u}, known)
        load = level.summed_at_dofs(totals.loads[solution].by_piece)
        p = self._adjoint(solution, load)
        for terminal, source in self._sources.items():
            if not totals.wants(source) or terminal in self._images:
                continue
            if isinstance(source, ResultSource):
                by_dof = system.sensitivity(p, terminal)
                by_dof.x.array[:] *= -source.factor
                totals.loads[source.solution()].add(by_dof, level.pieces)
                continue
            for component in np.ndindex(terminal.ufl_shape):
                change = system.sensitivity(p, terminal, component)
                totals.add(Variable(source, component), -change)
        for terminal, values in self._numbers.items():
            terminal.value = values  # The forms are shared with later calls, which set their own.
        for expression, by_pixel in self._image_expressions(solution, p, totals):
            self._add_expression(expression, by_pixel, totals)
        self._add_boundary_data(solution, p, load, totals)

    def _adjoint(self, solution: MeshSolution, load: Array) -> fem.Function:
        """Solve the transposed equations for a load at all dofs."""
        system = solution.system
        V = solution.level.V
        owned = slice(V.dofmap.index_map.size_local)
        p = new_function(V, "p")
        with contextlib.closing(Jacobian(is_transposed=True)) as jacobian:
            jacobian.update(system, np.isnan(system.dirichlet), _RTOL)
            b = load[owned]
            if jacobian.is_singular:  # The mean of u is held fixed.
                volumes = assembled(fem.form(ufl.TestFunction(V) * ufl.dx), V).x.array[owned]
                total, volume = self.comm.allreduce(np.array([b.sum(), volumes.sum()]))
                b = b - total / volume * volumes
            p.x.array[owned] = jacobian.solve(b)
        p.x.scatter_forward()
        return p

    def _image_expressions(
        self, solution: MeshSolution, p: fem.Function, totals: Totals
    ) -> Iterator[tuple[Expr, Array]]:
        """Yield each wanted expression of images, and -dR/d(its value) on the common pixels."""
        system = solution.system
        forms = system.forms
        if not self._images:
            return
        finest, _ = common_pixels(self._images)
        on_pixels = PixelShares(GeneralView(solution.level.mesh, finest.box), finest.shape)

        def is_wanted(*expressions: Expr) -> bool:
            terminals = (w for x in expressions for w in traverse_unique_terminals(x))
            return any(totals.wants(self._sources.get(w)) for w in terminals)

        def by_cell(function: Expr) -> Array:
            """Return `[cell, component]`: -dR/d(a Function that is constant on each cell)."""
            by_dof = system.sensitivity(p, function)
            dofmap = by_dof.function_space.dofmap
            return -by_dof.x.array.reshape(-1, dofmap.bs)[dofmap.list[:, 0]]

        for function, (expression, where_conducting) in forms.means.items():
            if is_wanted(expression):
                by_pixel = np.moveaxis(on_pixels(by_cell(function)), -1, 0)
                if where_conducting:
                    by_pixel *= ~system.is_void
                for at, values in zip(np.ndindex(function.ufl_shape), by_pixel, strict=True):
                    yield expression[at] if at else expression, values
        for function, (entries, _) in forms.tensors.items():
            if is_wanted(*(value for _, _, value in entries)):
                K = tensor_image(entries, self._images)
                by_tensor = by_cell(function).reshape(-1, *function.ufl_shape)
                upscaler = system.media.upscaler(K, self._A)
                by_pixel = through_upscaling(solution, upscaler, K, by_tensor, on_pixels)
                by_pixel = np.where(is_solid(K), 0, by_pixel)
                for row, column, value in entries:
                    yield value, by_pixel[row, column]

    def _add_expression(self, expression: Expr, by_pixel: Array, totals: Totals) -> None:
        """Go on by the chain rule from an expression to the images and Constants in it."""
        _, centres = common_pixels(self._images)
        pixels = {}
        constants = {w._cpp_object: self._sources.get(w) for w in self._numbers}

        def read(leaf: Leaf) -> Any:
            if leaf.derivatives:
                return 0.0
            image = self._images[leaf.terminal]
            source = self._sources[leaf.terminal]
            pixels[source] = image.shape, image.pixels_at(centres)
            values = image.values[*leaf.component, *pixels[source][1]]
            return origins.note(Analytic(lambda _: values), Variable(source, leaf.component))

        origins = Origins()
        value = translated(lowered(expression), read)
        for variable in dict.fromkeys(variables_in(value, origins)):
            source = variable.source
            if isinstance(source, ConstantSource):
                source = constants[source.constant]
            if not totals.wants(source):
                continue
            change = evaluated(derivative(value, variable, origins), centres)
            values = np.where(by_pixel, by_pixel * change, 0)
            total = values.sum()
            if source in pixels:
                shape, index = pixels[source]
                total = np.zeros(shape)
                np.add.at(total, index, values)
            totals.add(variable._replace(source=source), total)

    def _add_boundary_data(
        self, solution: MeshSolution, p: fem.Function, load: Array, totals: Totals
    ) -> None:
        """Add the derivatives by the Constants in the Dirichlet values and in the wells' rates."""
        system = solution.system
        level = solution.level
        owned = slice(level.V.dofmap.index_map.size_local)
        for variable, changes in self._dirichlet_changes(totals):
            reaction = load - system.sensitivity(p, system.forms.u).x.array
            evaluators = (functools.partial(_at_points, g, solution.coarse) for g in changes)
            conditions = list(map(Condition, self._fixed_dofs, evaluators))
            change = np.nan_to_num(prescribed(level, self._nodal, conditions))
            totals.add(variable, reaction[owned] @ change[owned])
        for x, variable in self._wanted_rates(self._wells, totals):
            cells, basis = point_loads(level, solution.coarse, Points(x, np.ones(1)))
            totals.add(variable, np.vdot(basis, level.by_piece(p)[cells]))


def _at_points(value: Any, coarse: GeneralView, parents: Indices, points: Array) -> Array:
    """Evaluate a formula of the coordinates at points of the parents, as `[point, 1]`."""
    values = evaluated(value, Scattered(coarse.mapped(points, parents)))
    return np.broadcast_to(values, len(parents))[:, None]


def _cells_at_dofs(V: fem.FunctionSpace) -> Array:
    """Count the cells of all ranks that have each dof. Collective."""
    counts = new_function(V, "counts").x
    owned = V.mesh.topology.index_map(V.mesh.topology.dim).size_local
    np.add.at(counts.array, V.dofmap.list[:owned], 1)
    counts.scatter_reverse(la.InsertMode.add)
    counts.scatter_forward()
    return counts.array
