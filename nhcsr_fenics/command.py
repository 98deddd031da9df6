"""The `nhcsr-fenics` command: from a scan to ParaView with no script."""

import argparse
import contextlib
import io
import re
import sys
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import nhcsr_fenics as nh

if TYPE_CHECKING:  # Imported late, so that --help is quick and works with no DOLFINx.
    from dolfinx import fem

__all__ = ["main"]

_FLOWS = {"x": {"left": 1.0, "right": 0.0}, "y": {"bottom": 1.0, "top": 0.0}}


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


def _pair(text: str) -> list[float]:
    values = _numbers(text)
    return values * 2 if len(values) == 1 else values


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


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="nhcsr-fenics",
        description="Solve -div(A grad u) = f through an image: a coarse solve, corrected to a "
        "fine mesh. Writes u, its flux and A for ParaView. Runs alone or under mpirun.",
        epilog="example: nhcsr-fenics scan.png --phases 0=100,255=1 --alpha 16 -o out.xdmf",
    )
    add = parser.add_argument
    add("image", type=Path, help="PNG, TIFF, .npy, .npz, HDF5, a text matrix or a mesh file")
    add("--version", action="version", version=f"%(prog)s {nh.__version__}")
    add("-o", "--output", type=Path, default=Path("out.xdmf"), help="default: out.xdmf")
    add("--picture", type=Path, help="also draw A, the coarse and the corrected field to this file")
    add = parser.add_argument_group("reading the image").add_argument
    add(
        "--phases",
        type=_phases,
        help="A by grey value, 0=100,255=1; or by range with --threshold, 100,1",
    )
    add("--threshold", type=_numbers, help="grey values that divide the ranges")
    add("--key", help="the array's name, where the file has several")
    add("--index", type=int, help="the slice of a stack")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark of a text file")
    add = parser.add_argument_group("the problem").add_argument
    add(
        "--flow",
        choices=_FLOWS,
        help="u from 1 to 0 along this axis, with f = 0 and closed "
        "sides; default: f = 1 and u = 0 on the boundary",
    )
    add(
        "--size",
        type=_pair,
        metavar="WIDTH,HEIGHT",
        help="default: square pixels, longer side 1",
    )
    add = parser.add_argument_group("the correction").add_argument
    add(
        "--cells",
        type=_pair,
        metavar="NX[,NY]",
        help="coarse cells; default: one for 4x4 pixels",
    )
    add(
        "--alpha",
        type=float,
        default=16,
        help="fine cells for each coarse one, a side; default: 16",
    )
    add("--tol", type=float, help="continue to this relative energy error")
    add("--model", default="lifted", help="lifted (default), paper, or a checkpoint's path")
    add("--device", help="cpu or cuda; default: a GPU if there is one")
    return parser


def _run(args: argparse.Namespace) -> str:
    from .solver.parallel import MPI, together

    start = time.perf_counter()
    with together(MPI.COMM_WORLD):
        if args.output.suffix.lower() != ".xdmf":
            raise ValueError(f"the output's name must end in .xdmf, not '{args.output.name}'")
        if args.image.resolve() in {
            p.resolve() for p in (args.output, args.output.with_suffix(".h5"), args.picture) if p
        }:
            raise ValueError(
                f"the output would overwrite the image '{args.image}': choose another name"
            )
        options = {
            name: getattr(args, name) for name in ("phases", "threshold", "key", "index", "decimal")
        }
        A = nh.read_coefficient(args.image, **options)
    ny, nx = A.shape
    cells = args.cells or (max(1, nx // 4), max(1, ny // 4))
    size = args.size or (nx / max(nx, ny), ny / max(nx, ny))
    f = 0.0 if args.flow else 1.0
    u_h = nh.solve_coarse(A, cells, f=f, size=size, dirichlet=_FLOWS.get(args.flow, 0.0))
    V = u_h.function_space
    corrector = nh.Corrector(
        V, A, args.alpha, bcs=_conditions(u_h, args.flow), model=args.model, device=args.device
    )
    u = corrector(u_h, f, args.tol)
    error = (
        f"at most {args.tol:g}"
        if args.tol
        else f"about {100 * corrector.estimate_error(u_h, f):.2g}%"
    )
    nh.write_xdmf(args.output, u, nh.flux(u, A), A=A)
    if args.picture:
        nh.plot(u_h, u, A=A, titles=["coarse", "corrected"], path=args.picture)
    coarse, fine = (space.dofmap.index_map.size_global for space in (V, corrector.V))
    written = f"{args.output} and {args.picture}" if args.picture else args.output
    return (
        f"image: {nx}x{ny} pixels, A from {A.min():g} to {A.max():g}\n"
        f"nodes: {coarse} coarse, {fine} fine\n"
        f"estimated energy error against the fine solve: {error}\n"
        f"wrote {written} in {time.perf_counter() - start:.1f} s"
    )


def _conditions(u_h: "fem.Function", flow: str | None) -> "list[fem.DirichletBC]":
    from dolfinx import fem

    from .adapter.cells import bounds

    mesh = u_h.function_space.mesh
    x, (low, high, _) = mesh.geometry.x[:, :2], bounds(mesh)
    on_side = ((x == low) | (x == high))[:, ["xy".index(flow)] if flow else [0, 1]].any(1)
    return [fem.dirichletbc(u_h, on_side.nonzero()[0].astype("int32"))]


def _say(kind: str, message: object) -> None:
    """One line, with the library's argument names turned into the command's options."""
    text = " ".join(str(message).split())
    text = text.replace("phases={value: A, ...}", "--phases GREY=A,...").replace(
        "phases=(dark, bright)", "--phases DARK,BRIGHT"
    )
    text = re.sub(r"\b(phases|threshold|key|index|decimal|tol|alpha|cells|model)=", r"--\1 ", text)
    print(f"nhcsr-fenics: {kind}: {' '.join(text.split())}", file=sys.stderr, flush=True)


def main() -> int:
    """Run the command. Only rank 0 speaks."""
    try:
        from mpi4py import MPI

        rank = MPI.COMM_WORLD.rank
    except ImportError:
        rank = 0
    with contextlib.ExitStack() as stack:
        if rank:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        args = _parser().parse_args()
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            print(_run(args), flush=True)
        except (ValueError, TypeError, OSError, RuntimeError, ImportError) as error:
            _say("error", error)
            return 1
    return 0
