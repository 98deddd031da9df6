"""The pixel-grid solve for smooth interfaces, whose pixels say nothing of any finer cells."""

from . import doubts
from .base import Tolerance
from .pixel_grid import PixelGrid
from .problem import Problem
from .reactions import unresolved
from .solution import Solution

__all__ = ["UnsplitPixelGrid"]

_UNDECIDED = 0.2
"""From this estimate on, the features that carry the flow are too thin for the scan."""
_UNRESOLVED = 0.03


class UnsplitPixelGrid(PixelGrid):
    """Warns where blocks would be split, and where the scan is too coarse for its material."""

    def estimate(self, problem: Problem) -> float:
        """Estimate the relative error that the resolution leaves open in the dissipation."""
        solution, _ = self._checked(problem, self.solution(problem, Tolerance()), Tolerance())
        return solution.resolution_error()

    def _checked(
        self, problem: Problem, solution: Solution, tol: Tolerance
    ) -> tuple[Solution, list[str]]:
        found = [doubts.thin_conditions(solution), doubts.patch_ends(problem, solution)]
        found += [solution.operator.elements.doubt(), *doubts.on_outline(problem, solution)]
        if (error := solution.resolution_error()) > _UNDECIDED:
            found.append(
                "the flow passes features that are too thin for the scan to decide, so the "
                f"conductivity may be off by {min(error, 1):.0%}{' or more' * (error > 1)}: take a "
                "finer or a larger scan"
            )
        if unresolved(solution) > _UNRESOLVED:
            found.append(
                "a reaction or time step acts within layers thinner than a pixel, so what they "
                "take up may be far off: take a longer step, a finer scan, or pixels='blocks'"
            )
        return solution, found
