"""One module per kind of device: its range, its transition and its value.

Policies trace these methods for their gradients, so they keep to the arithmetic that
`solvers.autodiff.tracing` lists: no comparisons, and no work in place. `ramped_kw` is for the
plant alone.
"""
