import json
import sys

import pytest

from pipeline.check import CheckConfig, main
from pipeline.check import __doc__ as usage
from pipeline.cli import command


@pytest.fixture
def check(monkeypatch, capsys, tmp_path):
    """Runs `pipeline.check` in this process, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["check", *arguments])
        with pytest.raises(SystemExit) as stop:
            command.run(main, CheckConfig, usage)
        out, err = capsys.readouterr()
        assert (stop.value.code or 0) == code, err
        return err if code else json.loads(out) if "format=json" in arguments else out

    return run
