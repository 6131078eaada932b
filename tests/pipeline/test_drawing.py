import io
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from envs.readers import read_network
from envs.readers.opendss.circuit import read_circuit
from pipeline.checking.drawing import draw_feeder, draw_phases
from pipeline.checking.layout import feeding_phase, lay_out, shown_voltage, tree_layout
from tests.circuits import island
from tests.feeders import bundled_plant
from tests.networks import LINES, LOADS, MATPOWER, write_tables


def drawn(subject, *arguments):
    figure = Figure(figsize=(10, 5))
    ax = figure.add_subplot()
    draw_feeder(ax, subject, *arguments)
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return ax


@given(st.lists(st.floats(0, 1, exclude_max=True), max_size=60))
def test_no_bus_lies_on_another_or_on_a_foreign_branch(picks):
    parent = np.array([-1] + [int(pick * (i + 1)) for i, pick in enumerate(picks)])
    depth, lane = tree_layout(parent)
    taken = set(zip(depth, lane, strict=True))
    assert len(taken) == len(parent)
    for bus in range(1, len(parent)):
        assert depth[bus] == depth[parent[bus]] + 1
        assert lane[bus] >= lane[parent[bus]]
        passed = range(lane[parent[bus]] + 1, lane[bus] + 1)
        assert not taken & {(depth[bus] - 1, between) for between in passed}


def test_devices_stand_at_their_buses_and_values_colour_the_buses():
    feeder = bundled_plant("141").feeder
    values = np.linspace(0.9, 1, 141)
    ax = drawn(feeder, values, "volts")
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["droop turbine", "turbine", "storage", "renewable"]
    dots = ax.collections[1]
    np.testing.assert_array_equal(dots.get_array(), values)
    assert dots.colorbar.ax.get_ylabel() == "volts"
    stars = [line.get_xydata()[0] for line in ax.lines if line.get_marker() == "*"]
    droop = [feeder.network.buses.index(bus) for bus in ("56", "91")]
    np.testing.assert_array_equal(stars, dots.get_offsets()[droop])
    assert len(ax.lines) == 16


@pytest.mark.parametrize(("case", "names"), [("case33bw", 33), ("case1197", 1)])
def test_buses_are_named_only_where_there_is_room(case, names):
    assert len(drawn(read_network(str(MATPOWER / f"{case}.m"))).texts) == names


def test_names_are_not_read_as_formulas(tmp_path):
    name = r"$\nope{$"
    folder = write_tables(tmp_path, LINES.replace("Dock", name), LOADS.replace("Dock", name))
    ax = drawn(read_network(folder, 10), [1, 2, 3, 4], name)
    assert name in [text.get_text() for text in ax.texts]


def test_each_phase_is_drawn_at_the_files_coordinates():
    feeder, figure = island("bundled"), Figure(figsize=(10, 5))
    network = feeder.network
    values = np.linspace(0.9, 1, len(network.node_bus))
    draw_phases(figure, feeder, values, "volts")
    for phase, ax in enumerate(figure.axes[:3], start=1):
        nodes, dots = np.flatnonzero(network.node_phase == phase)[::-1], ax.collections[2]
        np.testing.assert_array_equal(dots.get_array(), values[nodes])
        given = network.coordinates[network.node_bus[nodes]]
        placed = ~np.isnan(given)
        assert placed.mean() > 0.9 and np.isfinite(dots.get_offsets()).all()
        np.testing.assert_array_equal(dots.get_offsets()[placed], given[placed])


def test_a_circuit_with_a_loop_is_laid_out_with_few_coordinates_or_none():
    network = island("village").network
    points, ends, _, to_scale = lay_out(network)
    assert not to_scale and len(np.unique(points, axis=0)) == len(points) == len(ends)
    bus, coordinates = network.bus_names.index, network.coordinates.copy()
    coordinates[[bus("green"), bus("mill")]] = [1, 2], [3, 4]
    points = lay_out(replace(network, coordinates=coordinates)).points
    assert points[[bus("sourcebus"), bus("house"), bus("pump")]].tolist() == [[1, 2]] * 2 + [[3, 4]]


def test_a_centre_tap_is_drawn_on_the_phase_that_feeds_it():
    network = island("village").network
    phases = dict(zip(network.node_names, feeding_phase(network), strict=True))
    assert [phases[node] for node in ("house.1", "house.2", "farm.3", "pump.1")] == [2, 2, 3, 1]


def test_a_small_circuit_has_every_bus_named():
    network, figure = island("village").network, Figure(figsize=(10, 5))
    draw_phases(figure, network, None, "")
    assert {text.get_text() for ax in figure.axes for text in ax.texts} == set(network.bus_names)


def test_a_deltas_voltages_are_shown_between_phases(tmp_path):
    (tmp_path / "delta.dss").write_text(
        "new circuit.c basekv=4.8\nnew line.l sourcebus end\n"
        "new load.l bus1=end conn=delta kv=4.8\nset voltagebases=[4.8]"
    )
    delta, wye = read_circuit(tmp_path / "delta.dss").neutral, island("village").network
    np.testing.assert_allclose(shown_voltage(delta, delta.no_load + 0.3), 1, atol=1e-4)
    np.testing.assert_array_equal(shown_voltage(wye, wye.no_load + 0.3), abs(wye.no_load + 0.3))
