"""The packages that a site needs to run a policy, as a pulled folder lists them."""

from pathlib import Path

FILE = "requirements.txt"
HEADER = "# What the Relight runtime needs. Install relight-microgrid itself with --no-deps."
# The ranges are those of pyproject.toml. The filter needs osqp and scipy; three phases need scipy.
PACKAGES = (
    "numba>=0.61,<1",
    "numpy>=2,<3",
    "osqp>=1,<2",
    "pydantic>=2.10.6,<3",
    "safetensors>=0.5,<1",
    "scipy>=1.15,<2",
)
TEXT = "\n".join([HEADER, *PACKAGES, ""])


def is_foreign(folder: Path) -> bool:
    """Tell whether the folder has a user's own file of this name, which must not be replaced."""
    path = folder / FILE
    return path.is_file() and not path.read_bytes().startswith(HEADER.encode())
