"""Run the command in the tests' own process."""

import json
import re

import numpy as np
from PIL import Image

from nhcsr_fenics.command import main

ENTRY = "import sys; from nhcsr_fenics.command import main; sys.exit(main())"
"""A program that runs the command, for tests that need ranks or an exit status."""


def save_scan(path, is_dark):
    """Save a picture that is 0 where `is_dark[y, x]`, and 255 elsewhere."""
    Image.fromarray(np.where(is_dark[::-1], 0, 255).astype(np.uint8)).save(path)


def run(capsys, flags, status=0, warns=False):
    """Return what the command prints, or its errors and warnings if some are expected."""
    assert main(flags.split()) == status
    out, errors = capsys.readouterr()
    errors = re.sub(r".*compiling its kernels.*\n", "", errors)
    assert bool(errors) == bool(status or warns), errors
    return errors or (json.loads(out) if "--json" in flags else out)


def save_core():
    """Save a cylinder of which half conducts, and its mask. Return the cylinder's cross-section.

    The air around the cylinder would move an automatic threshold.
    """
    grey = np.random.default_rng(0).normal(1000, 20, (4, 16, 24))
    grey[:, 8:] += 500
    y, x = np.indices((16, 24)) + 0.5
    is_air = np.hypot(x - 14, y - 8) > 8
    grey[:, is_air] = 60000
    np.save("core.npy", grey.astype(np.uint16))
    np.save("mask.npy", np.broadcast_to(~is_air, grey.shape))
    return ~is_air


def save_spheres():
    """Save a grey scan of a cubic array of spheres that take 30% of the volume."""
    x = (np.indices((64,) * 3) + 0.5) / 64 - 0.5
    in_sphere = np.square(x).sum(0) < (0.3 * 3 / 4 / np.pi) ** (2 / 3)
    share = in_sphere.reshape(16, 4, 16, 4, 16, 4).mean((1, 3, 5))
    np.save("grey.npy", np.rint(40 + 160 * share).astype(np.uint8))


GRADED_DECK = (
    "DIMENS\n4 4 2 /\nDX\n32*10 /\nDY\n32*10 /\nDZ\n16*1 16*3 /\nTOPS\n16*900 /\n"
    "PERMX\n16*8 16*4 /\nPERMY\n32*2 /\nPERMZ\n16*1 16*3 /\n"
)
"""Two layers of unequal thickness, with a diagonal tensor."""
