"""One call's problem, and its discrete equations on a level."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem, mesh

from ...grid.points import Points
from ...media.image import Image
from ...runtime.arrays import Array
from ..forms.expressions import Expr
from ..forms.recording import RecordedCall
from ..forms.sources import Source
from ..functions.dof_values import DofValues
from ..meshes.data import parents_of
from ..meshes.spaces import new_function, space_on
from ..meshes.tessellation import quadrature
from .conditions import Condition, point_loads, prescribed
from .forms import CellSums, Forms, Slot, UserEquation
from .images import Media, is_solid, on_common_pixels, tensor_image, unsealed
from .inputs import Input, PlacedImage, Pointwise
from .level import Evaluate, Level, assembled


class MeshProblem(NamedTuple):
    """The user's problem, with the values that its data had when `correct` was called.

    Attributes:
        equation: The forms.
        inputs: What their Functions and Constants stand for.
        conditions: The Dirichlet conditions.
        wells: The point sources, with their rates in the user's units, if there are any.
        A: The user's medium, if there is one.
        nodal: The coarse space.
        coarse_solution: Evaluates u_h.
        size: The largest magnitude of u_h.
        has_u_h: Whether u_h is that of this problem, and not of an earlier one.
        sources, recorded: Where the inputs, and the other data, came from.
    """

    equation: UserEquation
    inputs: Mapping[Slot, Input]
    conditions: list[Condition]
    wells: Points | None
    A: Image | None
    nodal: DofValues
    coarse_solution: Evaluate
    size: float
    has_u_h: bool
    sources: Mapping[Slot, Source]
    recorded: RecordedCall


class LevelSystem:
    """The equations F(u) = 0 of a problem on one level. It owns copies of all their data.

    Args:
        problem: The problem.
        forms: Its forms, for the level's type of cells.
        level: The refined mesh.
        media: Turns images into Functions.

    Attributes:
        u: The unknown, at which all forms are evaluated.
        functions: The Function that is bound to each of the forms' coefficients.
        dirichlet: The Dirichlet value of each dof, with the ghosts, or NaN if the dof is free.
        well_loads: `[piece, dof]`: the loads of the point sources, or None.
        conducting: The part of each cell that is not solid.
        connected: The same without the sealed pores, in which u may have no definite value.
        is_void: Marks the solid pixels.
    """

    def __init__(self, problem: MeshProblem, forms: Forms, level: Level, media: Media) -> None:
        self.forms = forms
        self.level = level
        self.media = media
        self.u = new_function(level.V, "u")
        self.conducting = level.cellwise(np.ones(len(level.view.nodes)))
        self.connected = self.conducting
        self.functions = {forms.u: self.u, forms.conducting: self.conducting}
        self._constants = {}
        self._entities = self._integration_entities()
        images = {}
        for slot, data in problem.inputs.items():
            terminal = forms.terminals[slot]
            if isinstance(data, PlacedImage):
                images[terminal] = data
            elif isinstance(data, Pointwise):
                self.functions[terminal] = self._interpolated(data, terminal.ufl_shape)
            else:
                terminal.value = data  # Expressions of images read their Constants from here.
                self._constants[terminal] = fem.Constant(level.mesh, data.astype(float))
        self._place_images(images, media, problem.A)

        self.dirichlet = prescribed(level, problem.nodal, problem.conditions)
        self.well_loads = None
        if problem.wells is not None:
            self.well_loads = np.zeros((len(level.pieces.cells), level.V.dofmap.list.shape[1]))
            np.add.at(self.well_loads, *point_loads(level, level.pieces.coarse, problem.wells))

    def form(self, name: str, *spaces: fem.FunctionSpace) -> fem.Form:
        """Bind the form of that name to this level's data, and to the spaces of its arguments."""
        data = self._entities, self.functions, self._constants
        return fem.create_form(self.forms.compiled(name), list(spaces), self.level.mesh, *data)

    def vector(self, name: str, V: fem.FunctionSpace) -> fem.Function:
        """Assemble the linear form of that name, whose test space is V."""
        return assembled(self.form(name, V), V)

    def residual(self) -> Array:
        """Return F(u) at each dof, with the ghosts. At a Dirichlet dof it is the reaction."""
        residual = self.vector("residual", self.level.V).x.array
        if self.well_loads is not None:
            residual -= self.level.summed_at_dofs(self.well_loads)
        return residual

    def sensitivity(self, p: fem.Function, w: Expr, component: tuple[int, ...] = ()) -> Any:
        """Differentiate p . F(u) by one of the forms' terminals.

        Args:
            p: A Function in u's space.
            w: The terminal. For a Function the result is a Function, and for a Constant it is this
                rank's part of a number.
            component: The component of a Constant.
        """
        spaces = [self.functions[w].function_space] if w in self.functions else []
        data = self._entities, self.functions | {self.forms.p: p}, self._constants
        form = fem.create_form(self.forms.sensitivity(w, component), spaces, self.level.mesh, *data)
        if not spaces:
            return fem.assemble_scalar(form)
        return assembled(form, *spaces)

    def cell_sums(self) -> CellSums:
        """Integrate the terms of the equation over each piece."""
        space = space_on(self.level.mesh, "DG", 0, (3 + self.level.mesh.geometry.dim,))
        sums = self.level.by_piece(self.vector("cell_sums", space))[:, 0]
        return CellSums(sums[:, 0], sums[:, 1], sums[:, 2], sums[:, 3:])

    def _interpolated(self, data: Pointwise, shape: tuple[int, ...]) -> fem.Function:
        level = self.level

        def make() -> fem.Function:
            if data.family == "RT":
                return level.with_same_flows(data.evaluate)
            if data.degree > 0:
                V = space_on(level.mesh, data.family, data.degree, shape)
                return level.interpolated(V, data.evaluate)
            points, weights = quadrature(level.pieces.kind, 2)
            values = data.evaluate(*level.pieces.in_parents(points))
            means = np.average(values.reshape(-1, len(points), *shape), 1, weights)
            return level.cellwise(level.routes.to_cells(means))

        if data.key is None:
            return make()
        return level.kept(data.key, make)

    def _place_images(self, images: dict[Expr, PlacedImage], media: Media, A: Image | None) -> None:
        """Make the Functions that stand for images, and find which part of each cell conducts."""
        forms = self.forms
        level = self.level
        coefficients = {
            K: tensor_image(entries, images) for K, (entries, _) in forms.tensors.items()
        }
        of_unknown = [K for K, (_, is_diffusion) in forms.tensors.items() if is_diffusion]
        is_void = np.all([is_solid(coefficients[K]) for K in of_unknown] or [np.array(False)], 0)
        self.is_void = is_void
        for function, (expression, where_conducting) in forms.means.items():
            components = [
                expression[at] if at else expression for at in np.ndindex(function.ufl_shape)
            ]
            values, box = on_common_pixels(components, images)
            if where_conducting:
                values = values * ~is_void
            values = values.reshape(*function.ufl_shape, *values.shape[1:])
            self.functions[function] = media.means(level, PlacedImage(values, box))
        if is_void.any():
            # A solid pixel has no source, unless another material conducts in its place.
            dim = is_void.ndim
            no_tensor = level.cellwise(np.zeros((len(level.view.nodes), dim, dim)))
            self.functions |= dict.fromkeys(coefficients, no_tensor)
            has_other = level.routes.to_cells(self.cell_sums().conductivity != 0)
            is_open = level.cellwise(1.0 * has_other).x.array > 0
            box = coefficients[of_unknown[0]].box
            self.connected = self.conducting.copy()
            for part, is_pore in (self.conducting, ~is_void), (self.connected, unsealed(~is_void)):
                pores = media.means(level, PlacedImage(is_pore.astype(float), box))
                part.x.array[:] = np.where(is_open, 1, pores.x.array)
        for K, image in coefficients.items():
            self.functions[K] = media.tensors(level, image, A)

    def _integration_entities(self) -> dict[Any, list]:
        """Find the cells or facets of each tagged measure."""
        level = self.level
        topology = level.mesh.topology
        entities: dict[Any, list] = {kind: [] for kind in fem.IntegralType}
        for number, (name, tags, values) in enumerate(self.forms.regions):
            kind = getattr(fem.IntegralType, name)
            carried = level.kept(("tags", id(tags)), functools.partial(self._carried, tags))[1]
            chosen = carried.indices[np.isin(carried.values, values)]
            if name == "exterior_facet":
                chosen = np.intersect1d(chosen, mesh.exterior_facet_indices(topology))
            entities[kind].append((number, fem.compute_integration_domains(kind, topology, chosen)))
        no_facets = len(self.forms.regions), np.zeros(0, np.int32)
        entities[fem.IntegralType.exterior_facet].append(no_facets)
        return entities

    def _carried(self, tags: mesh.MeshTags) -> tuple[mesh.MeshTags, mesh.MeshTags]:
        """Carry tags to the level. The coarse ones are kept too, so that their id stays theirs."""
        refined = self.level.mesh
        dim = refined.topology.dim
        refined.topology.create_connectivity(tags.dim, dim)
        refined.topology.create_connectivity(dim, tags.dim)
        return tags, parents_of(refined).tags(refined, tags)
