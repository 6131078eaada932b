import os
import shutil
import subprocess
import sys

from tests.commands import ROOT
from tests.stored import V1

DECIDE = """
import importlib, json, pathlib, sys
from solvers.policies.policy import load_policy
from solvers.runtime import Runtime

for path in sorted(pathlib.Path().rglob("*.py")):
    if "numba" in path.read_text() or "envs.compiling" in path.read_text():
        module = importlib.import_module(".".join(path.with_suffix("").parts))
        assert pathlib.Path(module.__file__) == path.absolute()
request = json.loads(pathlib.Path(sys.argv[1], "decisions.json").read_text())[0]["request"]
print(Runtime(load_policy(sys.argv[1])).decide(**request).safe)
"""


def test_the_runtime_and_every_kernel_load_where_nothing_can_be_written(tmp_path):
    """Rights do not stop root, so a file stands wherever a cache folder would be made."""
    for package in ("envs", "solvers"):
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / package, tmp_path / package, ignore=ignored)
    for folder in {path.parent for path in tmp_path.rglob("*.py")}:
        (folder / "__pycache__").touch()
    env = {"HOME": os.devnull, "PYTHONPATH": str(tmp_path), "PATH": os.environ["PATH"]}
    command = [sys.executable, "-c", DECIDE, V1 / "policies/cpo"]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "True\n"), done.stderr
