"""The compilation of kernels, their cache, and the second process that fills it."""

import inspect

import numba
import numpy as np

from nhcsr_fenics.runtime import compile_ahead
from nhcsr_fenics.runtime.compilation import jit, jit_inner
from tests.support.launch import launch


def test_a_damaged_or_unwritable_kernel_cache_only_costs_time(tmp_path):
    kernels = "".join(
        f"@jit\ndef k{n}(x):\n    return x + {n}\nassert k{n}(1) == {n + 1}\n" for n in range(6)
    )
    (script := tmp_path / "kernels.py").write_text(
        f"from nhcsr_fenics.runtime.compilation import jit\n{kernels}"
    )
    assert "compiling" in launch(script)[1]
    assert launch(script)[1] == ""
    for pattern in ("*k[01]*.nbi", "*k[23]*.nbc"):
        for file in tmp_path.rglob(pattern):
            file.write_bytes(file.read_bytes()[:20])
    launch(script)
    for file in tmp_path.rglob("*.nb?"):  # No one, not even root, can write over a folder.
        file.unlink()
        file.mkdir()
    launch(script)


def test_the_code_for_other_types_is_not_taken_from_the_cache(tmp_path):
    (script := tmp_path / "kernels.py").write_text(
        "from nhcsr_fenics.runtime.compilation import jit\n"
        "@jit\ndef double(x):\n    return 2 * x\n"
        "assert double(0.25) == 0.5 and double(1j) == 2j"
    )
    launch(script)
    first, second = tmp_path.rglob("*.nbc")
    first_code = first.read_bytes()
    first.write_bytes(second.read_bytes())
    second.write_bytes(first_code)
    launch(script)


def test_a_new_kernel_can_call_one_from_the_cache(tmp_path):
    (script := tmp_path / "kernels.py").write_text(
        "import sys\nfrom nhcsr_fenics.runtime.compilation import jit\n"
        "@jit\ndef double(x):\n    return 2 * x\n"
        "@jit\ndef quadruple(x):\n    return double(double(x))\n"
        "assert double(1) == 2 and len(double.stats.cache_hits) == len(sys.argv) - 1\n"
        "assert not sys.argv[1:] or quadruple(1) == 4"
    )
    launch(script)
    launch(script, "again")


def test_a_users_kernels_can_share_functions_with_ours():
    @jit_inner
    def largest(values):
        return max(np.sort(values)[-1], 0.0)

    values = np.array([1.0, 3.0, 2.0])
    assert jit(lambda values: largest(values) + 1)(values) == 4
    assert numba.njit(lambda values: largest(values) + 2)(values) == 5
    assert numba.cfunc("float64(float64)")(lambda x: max(x, 0.0)).ctypes(-1.0) == 0


def test_the_list_of_first_kernels_fits_the_code():
    """If this fails, run `python benchmarks/first_kernels.py`."""
    for lines in compile_ahead.first_calls().values():
        for kernel, signature in map(compile_ahead.parsed, lines):
            assert all(isinstance(kind, numba.types.Type) for kind in signature)
            inspect.signature(kernel.py_func).bind(*signature)


def test_a_second_process_compiles_a_later_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    script = f"""
import pathlib, time
from nhcsr_fenics.runtime import compile_ahead, threads
lines = list(compile_ahead.first_calls().values())[-1]
first, first_types = compile_ahead.parsed(lines[0])
last, last_types = compile_ahead.parsed(lines[-1])
with threads.using(2):
    first.compile(first_types)
while not any(pathlib.Path({str(tmp_path)!r}).rglob(f"*.{{last.__name__}}-*.nbc")):
    time.sleep(0.1)
last.compile(last_types)
assert last.stats.cache_hits[last_types] == 1
"""
    launch("-c", script)
