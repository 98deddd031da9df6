"""Work out the problem -div(A grad u) = f from u_h alone, when the user passes no forms.

If K is the coarse stiffness matrix, K u_h is the load that u_h was solved with. Its entries at the
inner vertices show the source, and those on the boundary show the flux through the sides.
Start with `inferring_reader.py`. It takes these steps:

1. `assemblies.py` lists the usual ways to put A into K, and `coarse_loads.py` computes K u_h.
2. `assembly_search.py` picks the way under which K u_h looks like the load of a source, and
   `source_recovery.py` turns that load into a function.
3. `sides.py` finds the condition on each side.
"""
