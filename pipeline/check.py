"""Say what was read from a feeder or a bare network, and solve its substation-fed base case.

usage: python -m pipeline.check [key=value ...]

  +feeder=141        the feeder to check: 36, 141, 141_priority, 33, 123, solar, solar_island,
                     weak_diesel, town or FILE.yaml
  network=FILE       check a network without devices instead: an OpenDSS circuit (.dss), a
                     MATPOWER case (.m), pandapower JSON, a CSV or xlsx table, or a folder of tables
  base_kv=12.47      the network's line-to-line voltage, if its tables give none
  scenario.file=FILE also read this weather table, and count its windows
  format=json        print only JSON (default: text)
  draw=FILE.png      draw the feeder, coloured by voltage (.png, .svg or .pdf)

From a network file to a trained policy (docs/own-feeders.md has more):

  1. python -m pipeline.check network=case69.m draw=network.png
  2. Write my_feeder.yaml. It needs a turbine or a battery with droop: true:
       network: case69.m
       device_scale: 8
       turbines: [{bus: 9, droop: true, q_max_kvar: 150}, {bus: 61, q_max_kvar: 100}]
       storage: [{bus: 12}]
       renewables: [{bus: 49}]
  3. python -m pipeline.check +feeder=my_feeder.yaml
  4. python -m pipeline.sweep +feeder=my_feeder.yaml
"""

from pipeline.cli import command  # isort: skip

import io
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
from pydantic import PositiveFloat

from envs.errors import InputError
from envs.files import write_atomically
from envs.grid.feeder import Feeder
from envs.grid.network import Network
from envs.readers.feeder_builder import build_feeder_and_firm_units
from envs.scenarios.source import build_source
from pipeline.config.schema import Config

if TYPE_CHECKING:
    from pipeline.checking.base_case import BaseCase

PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


class CheckConfig(Config):
    """See the usage above."""

    network: str | None = None
    base_kv: PositiveFloat | None = None
    format: Literal["text", "json"] = "text"
    draw: str | None = None


def main(config: CheckConfig) -> None:
    """Read, solve, report and draw."""
    _refuse_keys_without_effect(config)
    feeder, open_ended = None, config.scenario.duration is not None
    if config.network is None:
        feeder, firm = build_feeder_and_firm_units(config.feeder, open_ended)
        source = build_source(feeder, config.scenario)
        feeder = source.feeder

    from pipeline.checking import feeder_case, inspection

    if feeder is not None:
        case = feeder_case.feeder_base_case(feeder, config.feeder.network)
        report = inspection.inspect_feeder(case, source, firm)
    else:
        network = str(Path(str(config.network)).expanduser())
        case = feeder_case.network_base_case(network, config.base_kv)
        report = inspection.inspect_network(case)
    if config.draw is not None:
        _draw(Path(config.draw).expanduser(), feeder, case)
    text = json.dumps(report, indent=2) if config.format == "json" else inspection.as_text(report)
    encoding = sys.stdout.encoding or "utf-8"  # which may lack some letter of a bus's name
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def _refuse_keys_without_effect(config: CheckConfig) -> None:
    if config.draw is not None and Path(config.draw).suffix.lower() not in PICTURE_SUFFIXES:
        raise InputError(f"draw={config.draw}: end the name in {', '.join(PICTURE_SUFFIXES)}.")
    if config.network is None and config.base_kv is not None:
        raise InputError("base_kv goes with network=FILE. For a feeder, set feeder.base_kv.")
    for key in config.given:
        if config.network is not None and key.partition(".")[0] in ("feeder", "scenario"):
            raise InputError(
                f"{key}: network= checks a network without devices or weather. Leave one out; "
                "to put a feeder's devices on this network, use feeder.network=FILE."
            )


def _draw(path: Path, feeder: Feeder | None, case: "BaseCase") -> None:
    from matplotlib.figure import Figure

    from pipeline.checking.drawing import draw_feeder, draw_phases
    from pipeline.checking.layout import shown_voltage

    network, label = case.network, "base-case voltage, p.u."
    width = min(max(1.1 * len(network.bus_names) ** 0.5, 10), 18)  # inches
    figure = Figure(figsize=(width, 0.5 * width), layout="constrained")
    if isinstance(network, Network):
        draw_feeder(figure.add_subplot(), feeder or network, case.voltage_pu, label)
    else:
        voltage = np.array([case.node_voltage[node] for node in network.node_names])
        draw_phases(figure, feeder or network, shown_voltage(network, voltage), label)
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=130)
    write_atomically(path, picture.getvalue())


if __name__ == "__main__":
    command.run(main, CheckConfig, __doc__)
