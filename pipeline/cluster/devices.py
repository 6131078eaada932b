"""Whether torch can really use a device. Ray counts a GPU even where torch cannot."""

from pipeline.cluster.failures import is_passing


def device_fault(device: str) -> str:
    """Say why a learner cannot use `device` in this process; nothing if it can."""
    import torch

    if device.startswith("cuda") and not torch.backends.cuda.is_built():
        return f"torch {torch.__version__} was built without CUDA"
    try:
        torch.ones(2, dtype=torch.float64, device=device).sum().item()
    except Exception as error:  # each back end raises a class of its own
        if not is_passing(error):  # a GPU that is full now is no broken one
            return str(error).strip().splitlines()[0].partition(". ")[0][:200]
    return ""
