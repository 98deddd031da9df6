"""256 and 1024 pixels a side, on two threads and on two ranks, in turns in one job. Prints JSON."""

import json

from mpi4py import MPI

from timing import alone, medium, timed

import nhcsr_fenics as nh

world = MPI.COMM_WORLD


def task(pixels, comm):
    if comm.size < world.size and world.rank > 0:
        return lambda: None
    A = medium(pixels, 0)
    u_h = nh.solve_coarse(A, pixels // 4, comm=comm)
    nh.correct(u_h, A, 16)
    return lambda: nh.correct(u_h, A, 16)


small, large = ([task(pixels, comm) for comm in (MPI.COMM_SELF, world)] for pixels in (256, 1024))
turns = [
    [alone(small[0], 9), alone(large[0], 1), timed(large[1]), timed(small[1], 9)] for _ in range(11)
]
if world.rank == 0:
    print(json.dumps(turns))
