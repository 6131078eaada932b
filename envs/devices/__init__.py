"""One module per kind of device: its range, its transition and its value.

The methods take numpy arrays or torch tensors, so training differentiates the plant's own lines.
"""
