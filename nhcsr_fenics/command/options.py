"""The command's flags, and the parsers of their values."""

import argparse
import re
from argparse import ArgumentTypeError
from pathlib import Path
from typing import NoReturn

import nhcsr_fenics as nh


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
    """Define all flags, with the texts that --help prints."""
    parser = _OneLineErrorParser(
        prog="nhcsr-fenics",
        description="Solve -div(A grad u) = f through an image: a coarse solve, corrected to a "
        "fine mesh. Writes u, its flux and A for ParaView, and gives the image's conductivity. "
        "Runs alone or under mpirun. The numbers and an exact flow work without DOLFINx.",
        epilog="example: nhcsr-fenics scan.png --phases 0=100,255=1 --alpha 16 -o out.xdmf",
    )

    add = parser.add_argument
    add("image", type=Path, help="a picture, an array, text or mesh file, or a folder of slices")
    add("--version", action="version", version=f"%(prog)s {nh.__version__}")
    add(
        "-o",
        "--output",
        type=Path,
        help="an .xdmf or .vtkhdf file; default: out.xdmf, or none with --conductivity, --json "
        "or --section",
    )
    add("--picture", type=Path, help="also draw A and the field to this file")
    add("--section", type=_section, metavar="AXIS[=LAYER]", help="the slice in a flow's picture")

    add = parser.add_argument_group("reading the image").add_argument
    add(
        "--phases",
        type=_phases,
        help="A by grey value, 0=100,255=1; or by range with --threshold, 100,1",
    )
    add(
        "--threshold",
        type=_threshold,
        help="grey values that divide the ranges, or auto: Otsu's method, or with --pixels means "
        "the histogram's peaks",
    )
    add(
        "--pixels",
        choices=["blocks", "samples", "means"],
        default="blocks",
        help="uniform blocks (default); or smooth interfaces, from the samples of a segmented "
        "scan or the means of a grey one, whose --phases are its two pure grey values",
    )
    add("--key", help="the array's name, where the file has several")
    add(
        "--tensor",
        dest="key",
        type=lambda text: text.split(","),
        metavar="KX,KY[,KZ]",
        help="the names of a diagonal tensor's arrays, in place of --key",
    )
    add("--index", type=int, help="the slice of a stack, from the lowest z")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark of a text file")
    add("--volume", action="store_true", help="read all slices, and work in 3D")
    add("--shape", type=_numbers, metavar="[NZ,]NY,NX", help="for a file that has no sizes")
    add("--dtype", help="of a raw file's values, as uint16 or '>f4'")
    add(
        "--stored",
        action=argparse.BooleanOptionalAction,
        help="take a picture's stored numbers, or the shown ones",
    )

    sample = parser.add_argument_group("the sample")
    add = sample.add_argument
    add("--crop", type=_crop, metavar="X0:X1,Y0:Y1[,Z0:Z1]", help="pixels, from the lowest corner")
    add(
        "--mask",
        metavar="cylinder|FILE",
        help="the cylinder along z that is inscribed in the crop, or an image of the same "
        "shape that is 0 outside the sample",
    )
    add = sample.add_mutually_exclusive_group().add_argument
    add("--pixel-size", type=_by_axis, metavar="X[,Y[,Z]]", help="default: the file's")
    add(
        "--size",
        type=_by_axis,
        metavar="X,Y[,Z]",
        help="the sample's lengths; default: by the pixel size, or square pixels and longer side 1",
    )

    add = parser.add_argument_group("the problem").add_argument
    add(
        "--conductivity",
        action="store_true",
        help="print the exact conductivity, tortuosity and formation factor",
    )
    add("--json", action="store_true", help="print them as JSON, with what is needed to cite them")
    add(
        "--subvolumes", type=int, metavar="N", help="also their spread over N parts along each axis"
    )
    add(
        "--vary-threshold", type=float, metavar="GREYS", help="also their change with the threshold"
    )
    add(
        "--flow",
        choices=list("xyz"),
        help="u from 1 to 0 along this axis, with f = 0 and closed sides; default: f = 1 and "
        "u = 0 on the boundary, or a flow for sealed pores, --mask, --conductivity and --json",
    )

    add = parser.add_argument_group("the correction").add_argument
    add(
        "--cells",
        type=_by_axis,
        metavar="NX[,NY[,NZ]]",
        help="coarse cells; default: one for 4 pixels a side",
    )
    add(
        "--alpha",
        type=float,
        help="fine cells for each coarse one, a side; default: 16, and 4 for a volume",
    )
    add(
        "--exact",
        action="store_true",
        help="the exact solution, not the fine solve; always so for a volume or a zero phase",
    )
    add("--tol", type=float, help="continue to this relative energy error")
    add("--model", default="lifted", help="lifted (default), paper, or a checkpoint's path")
    add("--device", help="cpu or cuda; default: a GPU for a large scan, if there is one")

    return parser
