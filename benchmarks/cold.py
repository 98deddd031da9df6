"""A whole script for the paper's setting at alpha 16, to be timed from outside."""

import sys

from timing import medium

A = medium(128, 0)
if sys.argv[1] == "ours":
    import nhcsr_fenics as nh

    nh.correct(nh.solve_coarse(A, 32), A, 16)
else:
    from peers import CANDIDATES, FineMesh, Peer

    peer = Peer(FineMesh(512, 128), CANDIDATES["geometric multigrid"][0])
    peer.iterations = 4
    peer.new_medium(A)
