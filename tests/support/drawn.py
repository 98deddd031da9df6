"""Random 2D problems with supported and unsupported terms, and what three kinds of call give.

Each result is compared with a plain DOLFINx solve on the fine mesh, whether or not it warns.
"""

import warnings
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401 (DOLFINx's wheel needs it to be imported first.)

import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import nhcsr_fenics as nh
from tests.support import stated
from tests.support.plain import random_medium, rock, smooth_field
from tests.support.stated import errors, gathered, solved

CALLS = ("no arguments", "f= and bcs=", "forms")
BAR = [0.01, 0.05]
"""The relative errors in L2 and in the energy norm that count as right."""
TERMS = (
    "none",
    "none",
    "none",
    "reaction",
    "time step",
    "Robin",
    "inflow",
    "gravity",
    "inside",
    "factor",
)
UNSUPPORTED = ("point source",)


class Outcome(NamedTuple):
    """What one call did.

    Attributes:
        verdict: "right", "warned", "refused" or "silently wrong".
        misfits: Each measured error over its bar, so that it is right below 1. A refusal has none.
        message: The first warning, or the refusal.
    """

    verdict: str
    misfits: dict
    message: str = ""

    @classmethod
    def judged(cls, misfits, messages):
        """The outcome of a call that returned a result, and gave these warnings."""
        if messages:
            return cls("warned", misfits, messages[0])
        is_right = all(misfit < 1 for misfit in misfits.values())
        return cls("right" if is_right else "silently wrong", misfits)

    @property
    def worst(self):
        """The largest misfit, which is NaN if any is."""
        return np.max(list(self.misfits.values()))


def problem(seed):
    """Draw a medium, the coarse mesh's options, a problem, and the names of what was drawn.

    The problem is a function of a `Script`, on which it leaves the source as `s.f`.

    All problems have the same few forms and differ in their data, so that little is compiled.
    """
    rng = np.random.default_rng([3, 2, seed])
    contrast = 10 ** rng.uniform(1, 4)
    A = [
        random_medium(32, seed, contrast),
        rock(32, seed, contrast),
        contrast ** smooth_field(32, seed),
    ][rng.integers(3)]
    term = rng.choice([*TERMS, "advection", "anisotropy", "varying factor", "point source"])
    source = rng.choice(["zero", "constant", "constant", "smooth", "wells", "phase"])
    sides = rng.choice(["all", "flow", "flow", "curved", "patch"] + ["one"] * (source != "zero"))
    # The term's size runs from one that hardly matters to one that rules.
    size, waves = 10 ** rng.uniform(-3, 1) * np.sqrt(contrast), rng.uniform(1, 12, 2)
    if (source, sides) == ("zero", "all"):
        sides = "flow"

    def build(s):
        s.f = {
            "zero": 0.0,
            "constant": 5.0,
            "wells": stated.wells(s),
            "phase": 9.0 * (np.median(A) >= A),
        }.get(source)
        if s.f is None:
            s.f = lambda x: 9 + 9 * np.sin(waves[0] * x[0]) * x[1]
            f = s.function(fem.functionspace(s.mesh, ("DG", 2)))
            f.interpolate(s.f)
            s.replace[f] = s.f
        else:
            f = s.constant(s.f) if np.isscalar(s.f) else s.image(s.f)
        s.L, c = f * s.v * dx, s.constant(size)
        if sides == "all":
            s.fix(0.0)
        elif sides == "curved":
            s.fix(
                lambda x, y: np.sin(waves[0] * x) + np.cos(waves[1] * y), "left", "right", "bottom"
            )
        else:
            s.fix(0.0, "right")
            if sides != "one":
                s.fix(1.0, "left", part=lambda x, y: (sides == "flow") | (abs(y - 0.5) < 0.251))

        if term in ("reaction", "time step"):
            s.a += c * s.u * s.v * dx
        if term == "time step":
            s.L += c * s.interpolated(lambda x, y: np.sin(3 * x * y)) * s.v * dx
        elif term == "Robin":
            s.a += c * s.u * s.v * s.ds("top")
        elif term == "inflow":
            s.L += c * (1 + s.constant(seed % 2) * s.x[0]) * s.v * s.ds("top")
        elif term == "gravity":
            s.L -= c / s.constant(contrast**0.5) * s.k * s.v.dx(1) * dx
        elif term == "inside":
            s.fix(0.3, where=lambda x, y: (abs(x - 0.625) < 0.126) & (abs(y - 0.5) < 0.126))
        elif term == "factor":
            s.a = c * s.k * inner(grad(s.u), grad(s.v)) * dx
        elif term == "advection":
            s.a += c * s.u.dx(1) * s.v * dx
        elif term == "anisotropy":
            s.a += c / s.constant(contrast**0.5) * s.k * s.u.dx(1) * s.v.dx(1) * dx
        elif term == "varying factor":
            s.a += (
                c
                / s.constant(contrast**0.5)
                * s.k
                * ufl.exp(s.x[1])
                * inner(grad(s.u), grad(s.v))
                * dx
            )
        elif term == "point source":
            s.point_load = size

    return A, {"simplex": rng.random() < 0.25}, build, (term, source, sides)


def outcomes(seed):
    """Return the `Outcome` of each of `CALLS`, and the names of the term, source and sides."""
    A, options, build, drawn = problem(seed)
    script, u_h = solved(build, A, (8, 8), **options)
    exact = gathered(solved(build, A, (128, 128))[1])
    results = []
    for arguments in ({}, {"f": script.f, "bcs": script.bcs}, script.forms):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                u = nh.correct(u_h, A, 16, **arguments)
            except ValueError as error:
                results.append(Outcome("refused", {}, str(error)))
                continue
        if drawn[0] == "advection" and "a" in arguments:  # This is solved on the user's own cells.
            exact = gathered(solved(build, A, (128, 128), **options)[1])
        messages = [str(warning.message) for warning in caught]
        assert len(messages) <= 1 and all("a= and L=" in message for message in messages)
        misfits = dict(zip(("L2", "energy"), errors(gathered(u), exact, A) / BAR, strict=True))
        results.append(Outcome.judged(misfits, messages))
    return results, drawn
