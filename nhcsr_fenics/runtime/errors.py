"""The exceptions that one part of the package raises for another part to catch."""


class UnsupportedTerm(ValueError):
    """A problem is valid, but has a term that a solve on the pixel grid cannot represent.

    Examples are advection, an integral over interior facets and a negative reaction
    coefficient. DOLFINx can assemble all of these. Input that is wrong for any solver, such
    as NaN or a negative diffusion coefficient, raises a plain ValueError or TypeError instead.
    """


class NothingConducts(ValueError):
    """A is zero in the whole sample. That is a mistake in an input, but not in a part of one."""


class NotConverged(RuntimeError):
    """Conjugate gradients have broken down, or cannot reach the accuracy that was asked for."""
