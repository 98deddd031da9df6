"""Rows that are sent between ranks, against what gathering all of them gives."""

import numpy as np
import pytest

from nhcsr_fenics.runtime.exchange import RowExchange
from nhcsr_fenics.runtime.mpi import MPI


@pytest.mark.parallel
@pytest.mark.parametrize("dtype", [bool, np.uint64, float])
@pytest.mark.parametrize("seed", range(3))
def test_rows_arrive_in_the_order_of_their_senders_and_answers_find_their_rows(dtype, seed):
    comm = MPI.COMM_WORLD
    rng = np.random.default_rng([seed, comm.rank])
    count = 0 if comm.rank == seed else 20
    rows = rng.integers(3, size=(count, 2, 3)).astype(dtype)
    destinations = rng.integers(comm.size, size=count)
    exchange = RowExchange(comm, destinations)

    arrived = exchange.send(rows)
    every = np.concatenate(comm.allgather(rows))
    is_ours = np.concatenate(comm.allgather(destinations)) == comm.rank
    np.testing.assert_array_equal(arrived, every[is_ours])
    answers = exchange.reply(arrived[:, 0] + 10.0 * comm.rank)
    np.testing.assert_array_equal(answers, rows[:, 0] + 10.0 * destinations[:, None])
