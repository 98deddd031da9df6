"""The command's flags, and the parsers of their values."""

import argparse
import re
from argparse import ArgumentTypeError
from pathlib import Path
from typing import NoReturn

import nhcsr_fenics as nh

_DESCRIPTION = """\
Read an image of the conductivity A. Print its effective conductivity and its
tortuosity, or solve -div(A grad u) = f and write the field for ParaView. The
command runs alone or under mpirun.

By default the field has f = 1, and u = 0 on the boundary. It is a flow between
two opposite sides instead if you pass --flow, --mask or --section, if you also
ask for numbers, or if the sample has sealed pores.

The numbers need no DOLFINx. Neither does an exact flow, unless you write an
.xdmf file (the default output) or pass --cells, --alpha or --model. Any other
field is solved on a coarse mesh with DOLFINx, and corrected on a fine one."""

_EXAMPLES = """\
Print the tortuosity of the black pores in a segmented stack::

  nhcsr-fenics rock.tif --volume --phases 0=1,255=0 --conductivity

Segment a cylindrical core, and save its numbers and the flow through it::

  nhcsr-fenics core.mha --volume --mask cylinder --threshold auto \\
      --phases 1,0 --json -o core.vtkhdf > core.json

Correct a coarse solution in a picture of two phases, and draw it::

  nhcsr-fenics soil.png --phases 0=100,255=1 -o soil.xdmf --picture u.png

The exit status is 1 after an error, 2 for a bad flag, and 130 after Ctrl-C."""


class _OneLineErrorParser(argparse.ArgumentParser):
    """A parser that reports a bad flag in one line, without the long text on usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _numbers(text: str) -> list[float]:
    """Parse numbers that are separated by commas."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"expected numbers separated by commas, not '{text}'") from None


def _by_axis(text: str) -> list[float] | float:
    """Parse one number for all axes, or a number for each of x, y and z."""
    values = _numbers(text)
    if len(values) == 1:
        return values[0]
    return values


def _phases(text: str) -> dict[float, float] | list[float]:
    """Parse A by grey value, as in "0=100,255=1", or by range of grey values, as in "100,1"."""
    if "=" not in text:
        return _numbers(text)
    pairs = [part.split("=") for part in text.split(",")]
    try:
        return {float(grey): float(A) for grey, A in pairs}
    except ValueError:
        message = f"expected GREY=A,GREY=A,... as in 0=100,255=1, not '{text}'"
        raise ArgumentTypeError(message) from None


def _threshold(text: str) -> list[float] | str:
    """Parse grey values, or the word "auto"."""
    if text == "auto":
        return text
    return _numbers(text)


def _crop(text: str) -> list[slice]:
    """Parse a range of pixels for each of x, y and z. A start or a stop may be left out."""
    if not re.fullmatch(r"\d*:\d*(,\d*:\d*)*", text):
        raise ArgumentTypeError(f"expected ranges of pixels, as in 10:110,0:50,: and not '{text}'")
    ranges = [part.split(":") for part in text.split(",")]
    return [slice(int(start or 0), int(stop) if stop else None) for start, stop in ranges]


def _section(text: str) -> str | tuple[str, int]:
    """Parse an axis, which may come with the index of a layer."""
    if not re.fullmatch(r"[xyz](=\d+)?", text):
        raise ArgumentTypeError(f"expected an axis, or one with a layer as in z=40, not '{text}'")
    return (text[0], int(text[2:])) if "=" in text else text


def make_parser() -> argparse.ArgumentParser:
    """Define all flags, with the texts that --help and the manual's reference show."""
    parser = _OneLineErrorParser(
        prog="nhcsr-fenics",
        usage="%(prog)s IMAGE [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("image", type=Path, metavar="IMAGE", help="The file to read, or a folder of slices.")
    add("--version", action="version", version=f"%(prog)s {nh.__version__}")

    add = parser.add_argument_group("numbers to compute").add_argument
    add(
        "--conductivity",
        action="store_true",
        help="Print the effective conductivity with its principal values and axes, the tortuosity, "
        "the formation factor, the fraction of each phase and an error estimate. If a phase "
        "has A = 0, also print the porosity and the fraction of the pores that spans the "
        "sample.",
    )
    add(
        "--json",
        action="store_true",
        help="Print the same numbers as JSON, with their definitions and a record of the input.",
    )
    add(
        "--subvolumes",
        type=int,
        metavar="N",
        help="Also cut the sample into N parts along each axis, and print how much their "
        "conductivities differ. N may be up to 32 in 2D, and up to 10 in 3D.",
    )
    add(
        "--vary-threshold",
        type=float,
        metavar="GREYS",
        help="Also print how the conductivity changes if all thresholds are this many grey values "
        "lower or higher. With --pixels means, the grey values of the two phases are shifted "
        "instead.",
    )

    add = parser.add_argument_group("fields to compute").add_argument
    add(
        "--flow",
        choices=list("xyz"),
        help="Solve for the flow along this axis, and print its discharge. The potential u falls "
        "from 1 to 0, there is no source, and the other sides are closed. The discharge has "
        "the units of A, times a length in 3D.",
    )
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="Write u, the flux and A to this .vtkhdf or .xdmf file, for ParaView. The default is "
        "out.xdmf, or no file if you ask for numbers or pass --section.",
    )
    add("--picture", type=Path, metavar="FILE", help="Draw A and the field into this file.")
    add(
        "--section",
        type=_section,
        metavar="AXIS[=LAYER]",
        help="Choose the slice of a volume that --picture shows of a flow, as in z=40. Layers "
        "count from 0 at the start of the crop, and the default is the middle one.",
    )

    add = parser.add_argument_group("from grey values to the conductivity A").add_argument
    add(
        "--phases",
        type=_phases,
        help="Give A for each grey value, as in 0=100,255=1. With --threshold, give A for each "
        "range of grey values from dark to bright, as in 100,1. By default the file's values "
        "are A.",
    )
    add(
        "--threshold",
        type=_threshold,
        help="Give the grey values that separate the phases, or auto to find them by Otsu's method "
        "for 2 to 5 phases. Air around a sample counts as a phase unless you crop or mask it "
        "away. With --pixels means, auto takes the two most prominent peaks of the histogram "
        "as the grey values of the pure phases.",
    )
    add(
        "--pixels",
        choices=["blocks", "samples", "means"],
        default="blocks",
        help="Say what a pixel stands for. By default it is a uniform block. To solve for the "
        "smooth material that was scanned, pass samples for a segmented scan, or means for a "
        "grey scan. With means, --phases names the grey values of the two pure phases.",
    )

    add = parser.add_argument_group("reading the file").add_argument
    add("--volume", action="store_true", help="Read all slices of a stack, and work in 3D.")
    add(
        "--index",
        type=int,
        help="Read only this slice of a stack, counting from 0 at the lowest z.",
    )
    add("--key", help="Read the array of this name, if the file has several.")
    add(
        "--tensor",
        dest="key",
        type=lambda text: text.split(","),
        metavar="KX,KY[,KZ]",
        help="Read the arrays of these names as a diagonal tensor, in place of --key.",
    )
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="Give the decimal mark of a text file, if its numbers are ambiguous.",
    )
    add(
        "--shape",
        type=_numbers,
        metavar="[NZ,]NY,NX",
        help="Give the numbers of pixels, if the file does not state them.",
    )
    add("--dtype", help="Give the type of the values in a raw file, such as uint16 or '>f4'.")
    add(
        "--stored",
        action=argparse.BooleanOptionalAction,
        help="Read the numbers as they are stored, or with --no-stored as a viewer shows them.",
    )

    sample = parser.add_argument_group("the sample")
    add = sample.add_argument
    add(
        "--crop",
        type=_crop,
        metavar="X0:X1,Y0:Y1[,Z0:Z1]",
        help="Keep only these ranges of pixels. As in Python, a range counts from 0, excludes its "
        "stop, and may leave out either end. y counts from the bottom of a picture. Without a "
        "range for z, all slices are kept.",
    )
    add(
        "--mask",
        metavar="FILE",
        help="Keep only the pixels at which this image is above 0. It must have the shape of the "
        "uncropped scan. The word cylinder, in place of a file, keeps the largest cylinder "
        "along z that fits into the crop.",
    )
    add = sample.add_mutually_exclusive_group().add_argument
    add(
        "--pixel-size",
        type=_by_axis,
        metavar="X[,Y[,Z]]",
        help="Give the size of a pixel, in place of the file's. If neither is known, the pixels "
        "are square and the sample's longest side has the length 1.",
    )
    add(
        "--size",
        type=_by_axis,
        metavar="X,Y[,Z]",
        help="Give the lengths of the sample instead. Its lowest corner is then at 0.",
    )

    add = parser.add_argument_group("the solver").add_argument
    add(
        "--exact",
        action="store_true",
        help="Compute the exact solution of the equation, and not the finite element solution on "
        "the fine mesh. This is always done for the numbers, for a volume, for a phase with A "
        "= 0, and with --pixels samples or means.",
    )
    add(
        "--cells",
        type=_by_axis,
        metavar="NX[,NY[,NZ]]",
        help="Give the number of coarse cells along each axis. The default is one cell for every 4 "
        "pixels, and at least 4 cells.",
    )
    add(
        "--alpha",
        type=float,
        help="Give the number of fine cells along each side of a coarse cell. The default is 16 in "
        "2D, and 4 in 3D.",
    )
    add(
        "--tol",
        type=float,
        help="Iterate until the relative error in the energy norm is below this value. For the "
        "exact solution, this bounds only the error of the linear solver.",
    )
    add(
        "--model",
        default="lifted",
        help="Choose the network: lifted (the default), paper, or the path of a checkpoint.",
    )
    add(
        "--device",
        help="Choose cpu or cuda. By default a large scan runs on a GPU if there is one.",
    )

    return parser
