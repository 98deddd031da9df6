"""The `nhcsr-fenics` command: from a scan to ParaView with no script."""

import argparse
import contextlib
import io
import json
import math
import os
import re
import sys
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import nhcsr_fenics as nh

if TYPE_CHECKING:  # Imported late, so that --help is quick and works with no DOLFINx.
    from dolfinx import fem
    from numpy.typing import NDArray

__all__ = ["main"]

_FLOWS = {"x": ("left", "right"), "y": ("bottom", "top"), "z": ("front", "back")}
_READING = ("phases", "threshold", "key", "index", "decimal", "volume", "shape", "dtype", "stored")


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


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="nhcsr-fenics",
        description="Solve -div(A grad u) = f through an image: a coarse solve, corrected to a "
        "fine mesh. Writes u, its flux and A for ParaView. Runs alone or under mpirun.",
        epilog="example: nhcsr-fenics scan.png --phases 0=100,255=1 --alpha 16 -o out.xdmf",
    )
    add = parser.add_argument
    add("image", type=Path, help="a picture, an array, text or mesh file, or a folder of slices")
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
    add("--volume", action="store_true", help="read all slices, and work in 3D")
    add("--shape", type=_numbers, metavar="[NZ,]NY,NX", help="for a file that has no sizes")
    add("--dtype", help="of a raw file's values, as uint16 or '>f4'")
    add(
        "--stored",
        action=argparse.BooleanOptionalAction,
        help="take a picture's stored numbers, or the shown ones",
    )
    add = parser.add_argument_group("the problem").add_argument
    add(
        "--conductivity",
        action="store_true",
        help="print the exact conductivity, tortuosity and formation factor, and write no field",
    )
    add("--json", action="store_true", help="print them as JSON")
    add(
        "--flow",
        choices=_FLOWS,
        help="u from 1 to 0 along this axis, with f = 0 and closed "
        "sides; default: f = 1 and u = 0 on the boundary",
    )
    add(
        "--size",
        type=_by_axis,
        metavar="X,Y[,Z]",
        help="default: square pixels, longer side 1",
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


def _run(args: argparse.Namespace) -> str:
    from .grid.parallel import MPI, together

    start = time.perf_counter()
    with together(MPI.COMM_WORLD):
        if args.output.suffix.lower() != ".xdmf":
            raise ValueError(f"the output's name must end in .xdmf, not '{args.output.name}'")
        if args.image.resolve() in {p.resolve() for p in (args.output, args.picture) if p}:
            raise ValueError(
                f"the output would overwrite the image '{args.image}': choose another name"
            )
        A = nh.read_coefficient(args.image, **{name: getattr(args, name) for name in _READING})
    image = f"image: {'x'.join(map(str, A.shape[::-1]))} pixels, A from {A.min():g} to {A.max():g}"
    if args.json:
        return json.dumps(_properties(A, args))
    if args.conductivity:
        return "\n".join([image, *(_line(*entry) for entry in _properties(A, args).items())])
    return f"{image}\n{_field(A, args)} in {time.perf_counter() - start:.1f} s"


def _properties(A: "NDArray", args: argparse.Namespace) -> dict[str, Any]:
    """Compute the properties along x, y and z. What is infinite is None, as JSON lacks that."""
    import numpy as np

    from .checks import by_axis

    pixel_size = 1.0
    if args.size:
        pixel_size = np.divide(by_axis(args.size, A.ndim, "--size"), A.shape)[::-1].tolist()
    K = nh.effective_conductivity(A, pixel_size=pixel_size, tol=args.tol, device=args.device)
    found: dict[str, Any] = {"conductivity": K.tolist()}
    if not A.min():
        found["porosity"] = np.count_nonzero(A) / A.size
    for name, value in (("tortuosity", A.mean(dtype=float)), ("formation_factor", A.max())):
        found[name] = [float(value) / along if along else None for along in K.diagonal().tolist()]
    return found


def _line(name: str, values: Any) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(shown, value))}]"
        return "inf" if value is None else f"{value:.5g}"

    return f"{name.replace('_', ' ')}: {shown(values)}"


def _field(A: "NDArray", args: argparse.Namespace) -> str:
    counts = A.shape[::-1]
    cells = args.cells or [max(1, n // 4) for n in counts]
    size = args.size or [n / max(counts) for n in counts]
    f, ends = (
        (0.0, dict(zip(_FLOWS[args.flow], (1.0, 0.0), strict=True))) if args.flow else (1.0, 0.0)
    )
    u_h = nh.solve_coarse(A, cells, f=f, size=size, dirichlet=ends)
    exact = args.exact or A.ndim == 3 or not A.min()
    V = u_h.function_space
    alpha = (16 if A.ndim == 2 else 4) if args.alpha is None else args.alpha
    options = {"r": math.inf if exact else None, "model": args.model, "device": args.device}
    corrector = nh.Corrector(V, A, alpha, bcs=_conditions(u_h, args.flow), **options)
    u = corrector(u_h, f, args.tol)
    nh.write_xdmf(args.output, u, nh.flux(u), A=A)
    if args.picture:
        nh.plot(u_h, u, A=A, titles=["coarse", "corrected"], path=args.picture)

    coarse, fine = (space.dofmap.index_map.size_global for space in (V, corrector.V))
    lines = [f"nodes: {coarse} coarse, {fine} fine"]
    if args.tol and not exact:
        lines.append(f"estimated energy error against the fine solve: at most {args.tol:g}")
    elif A.ndim == 2:  # For a volume, the estimate would take eight times the solve.
        norm = (
            "L2 error against the exact solution"
            if exact
            else "energy error against the fine solve"
        )
        lines.append(f"estimated {norm}: about {100 * corrector.estimate_error(u_h, f):.2g}%")
    written = f"{args.output} and {args.picture}" if args.picture else args.output
    return "\n".join([*lines, f"wrote {written}"])


def _conditions(u_h: "fem.Function", flow: str | None) -> "list[fem.DirichletBC]":
    import numpy as np
    from dolfinx import fem

    from .adapter.cells import bounds

    box = bounds(u_h.function_space.mesh)
    x = u_h.function_space.tabulate_dof_coordinates()[:, : box.dim] / box.size[::-1]
    axes = ["xyz".index(flow)] if flow else range(box.dim)
    sides = [np.flatnonzero(np.abs(x[:, axis] - end) < 1e-9) for axis in axes for end in (0, 1)]
    return [fem.dirichletbc(u_h, dofs.astype(np.int32)) for dofs in sides]


def _say(kind: str, message: object) -> None:
    """Print one line, with the library's argument names turned into the command's options."""
    text = " ".join(str(message).split())
    text = text.replace("phases={value: A, ...}", "--phases GREY=A,...").replace(
        "phases=(dark, bright)", "--phases DARK,BRIGHT"
    )
    for python, flag in (
        ("volume=True", "--volume"),
        ("stored=True", "--stored"),
        ("stored=False", "--no-stored"),
    ):
        text = text.replace(python, flag)
    text = re.sub(
        r"\b(phases|threshold|key|index|decimal|shape|dtype|tol|alpha|cells|model)=", r"--\1 ", text
    )
    print(f"nhcsr-fenics: {kind}: {' '.join(text.split())}", file=sys.stderr, flush=True)


def main() -> int:
    """Run the command. Only rank 0 speaks."""
    try:
        from mpi4py import MPI

        rank = MPI.COMM_WORLD.rank
        size = MPI.COMM_WORLD.size
    except ImportError:
        rank = 0
        size = 1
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
        except KeyboardInterrupt:
            _say("error", "interrupted")
            if size > 1:  # Others may wait for this rank, so the launcher must end them.
                os._exit(130)
            return 130
    return 0
