"""One module per kind of device: its range, its transition and its value.

Policies trace these methods for their gradients, so they keep to what `envs.autodiff.tracing`
lists: `np.where` in place of `if`, no `==`, and no work in place.
"""
