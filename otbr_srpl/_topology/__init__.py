"""The mesh under the registrations: who hangs on whom, who is missing, and why.

One router of each partition asks the mesh (`survey`, driven by `surveyor`). What it sees is set against what
was known (`changes`) and kept among the partners' shared values (`atlas`), so that all routers have the same
map and its past, at the cost of one. `weak_points` reads the map. Only `surveyor` does I/O.
"""
