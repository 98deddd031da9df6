"""The command's flags."""

import argparse
import re
from pathlib import Path
from typing import NoReturn

import nhcsr_fenics as nh

__all__ = ["parser"]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected numbers separated by commas, not '{text}'"
        ) from None


def _by_axis(text: str) -> list[float] | float:
    values = _numbers(text)
    return values[0] if len(values) == 1 else values


def _phases(text: str) -> dict[float, float] | list[float]:
    if "=" not in text:
        return _numbers(text)
    try:
        return {
            float(grey): float(value)
            for grey, value in (part.split("=") for part in text.split(","))
        }
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected GREY=A,GREY=A,... as in 0=100,255=1, not '{text}'"
        ) from None


def _threshold(text: str) -> list[float] | str:
    return text if text == "auto" else _numbers(text)


def _crop(text: str) -> list[tuple[int, int | None]]:
    """Read a start and a stop for each of x, y and z."""
    ranges = [re.fullmatch(r"(\d*):(\d*)", part) for part in text.split(",")]
    if not all(ranges):
        raise argparse.ArgumentTypeError(
            f"expected ranges of pixels, as in 10:110,0:50,: and not '{text}'"
        )
    return [(int(each[1] or 0), int(each[2]) if each[2] else None) for each in ranges if each]


def parser() -> argparse.ArgumentParser:
    """Describe all flags."""
    parser = _Parser(
        prog="nhcsr-fenics",
        description="Solve -div(A grad u) = f through an image: a coarse solve, corrected to a "
        "fine mesh. Writes u, its flux and A for ParaView, and gives the image's conductivity. "
        "Runs alone or under mpirun.",
        epilog="example: nhcsr-fenics scan.png --phases 0=100,255=1 --alpha 16 -o out.xdmf",
    )
    add = parser.add_argument
    add("image", type=Path, help="a picture, an array, text or mesh file, or a folder of slices")
    add("--version", action="version", version=f"%(prog)s {nh.__version__}")
    add(
        "-o",
        "--output",
        type=Path,
        help="an .xdmf or .vtkhdf file; default: out.xdmf, or none with --conductivity or --json",
    )
    add("--picture", type=Path, help="also draw A, the coarse and the corrected field to this file")
    add = parser.add_argument_group("reading the image").add_argument
    add(
        "--phases",
        type=_phases,
        help="A by grey value, 0=100,255=1; or by range with --threshold, 100,1",
    )
    add(
        "--threshold",
        type=_threshold,
        help="grey values that divide the ranges, or auto for Otsu's",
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
    add(
        "--json",
        action="store_true",
        help="print them as JSON, with all that is needed to cite them",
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
    add("--device", help="cpu or cuda; default: a GPU if there is one")
    return parser
