"""pandapower's own Newton power flow is the judge here."""

import copy
import json
import sys
from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pytest
from pandapower.converter.pypower import from_ppc

from envs.errors import InputError
from envs.readers import read_network
from envs.readers.networks.matlab import Script
from envs.readers.networks.matpower import INDEX_FUNCTIONS
from tests.feeders import feeder_on
from tests.networks import MATPOWER, base_flow, voltages, write_tables

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
TOLERANCE_PU = 1e-7


def solved(net):
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    return dict(zip(net.bus.name.astype(str), net.res_bus.vm_pu, strict=True))


def read_back(tmp_path, net, **options):
    pp.to_json(net, str(tmp_path / "net.json"))
    return read_network(str(tmp_path / "net.json"), **options)


def assert_matches(network, expected):
    found = voltages(network)
    assert found == pytest.approx({bus: expected[bus] for bus in found}, abs=TOLERANCE_PU, rel=0)


@pytest.fixture(scope="module")
def cigre_original():
    return examples.create_cigre_network_mv(with_der="all")


@pytest.fixture
def cigre(cigre_original):
    return copy.deepcopy(cigre_original)


@pytest.mark.parametrize(
    "build",
    [
        examples.create_cigre_network_mv,
        examples.create_cigre_network_lv,
        examples.create_kerber_landnetz_freileitung_1,
        examples.create_kerber_landnetz_kabel_1,
        examples.create_kerber_dorfnetz,
        examples.simple_mv_open_ring_net,
    ],
)
def test_example_networks_match(tmp_path, build):
    net = build()
    network = read_back(tmp_path, net)
    assert len(network.buses) == len(net.bus)
    assert_matches(network, solved(net))


def test_both_islands_of_oberrhein_match(tmp_path, monkeypatch):
    # The example solves itself when it is built, and compiling for that takes seconds.
    module = sys.modules[examples.mv_oberrhein.__module__]
    monkeypatch.setattr(module, "runpp", partial(pp.runpp, numba=False))
    net = examples.mv_oberrhein()
    expected = solved(net)
    pp.to_json(net, str(tmp_path / "net.json"))
    roots = net.bus.name[net.ext_grid.bus].tolist()
    islands = [read_network(str(tmp_path / "net.json"), island_of=[root]) for root in roots]
    assert sorted(islands[0].buses + islands[1].buses) == sorted(expected)
    for island in islands:
        assert_matches(island, expected)
        assert any("another island" in note for note in island.notes)


def test_taps_shunts_switches_and_parts_out_of_service_match(tmp_path, cigre):
    taps = ["tap_side", "tap_pos", "tap_neutral", "tap_step_percent", "tap_changer_type"]
    cigre.trafo["tap_changer_type"] = cigre.trafo.tap_changer_type.astype(object)
    cigre.trafo.loc[0, taps] = ["lv", 3, 1, 1.5, "Ratio"]
    cigre.trafo.loc[1, taps] = ["hv", -2, 0, 2.5, "Ratio"]
    cigre.trafo.loc[1, ["tap_step_degree", "parallel", "vn_lv_kv"]] = [20, 2, 20.5]
    cigre.trafo[["pfe_kw", "i0_percent"]] = [80.0, 2.0]
    cigre.line.loc[0, ["parallel", "g_us_per_km"]] = [2, 30.0]
    cigre.load.loc[2, "in_service"] = False
    cigre.load.loc[3, "scaling"] = 0.5
    cigre.bus.loc[14, "in_service"] = False
    pp.create_shunt(cigre, 9, q_mvar=-0.3, p_mw=0.01, vn_kv=21, step=2, max_step=3)
    pp.create_line_from_parameters(cigre, 3, 2, 5, 0.3, 0.4, 200, 0.2)  # beside line 1
    behind = pp.create_bus(cigre, 20, name="behind a switch")
    pp.create_switch(cigre, 5, behind, "b", z_ohm=0.5)
    above = pp.create_bus(cigre, 33, name="above a transformer")
    pp.create_transformer_from_parameters(
        cigre, above, behind, 2, 33, 20, 1, 6, 5, 1, tap_side="hv", tap_neutral=0, tap_pos=2,
        tap_step_percent=2.5, tap_changer_type="Ratio",
    )  # fmt: skip
    pp.create_load(cigre, above, 0.5, 0.2)

    network = read_back(tmp_path, cigre)
    assert set(network.buses) == set(cigre.bus.name) - {"Bus 14"}
    assert_matches(network, solved(cigre))
    assert base_flow(network).droop_kw[0] == pytest.approx(1000 * cigre.res_ext_grid.p_mw[0])
    assert "Out of service, left out: bus 14, load 2, " in " ".join(network.notes)


def test_what_is_not_modelled_is_named(tmp_path, cigre):
    pp.create_ward(cigre, 3, 0.1, 0.1, 0, 0)
    pp.create_gen(cigre, 4, 0.2)
    cigre.load.loc[1, "const_z_p_percent"] = 50
    cigre.sgen = cigre.sgen.iloc[:1]
    notes = read_back(tmp_path, cigre).notes
    assert "Not modelled, and left out: ward 0." in notes
    assert "Voltage-dependent, but taken as constant power: load 1." in notes
    assert any(note.endswith("control: gen 0, sgen 0, storage 0, storage 1.") for note in notes)


def test_the_files_units_become_devices_with_its_ratings(tmp_path, cigre):
    cigre.storage.loc[0, ["max_e_mwh", "min_e_mwh", "soc_percent"]] = [1.5, 0.1, 80]
    pp.to_json(cigre, str(tmp_path / "net.json"))
    feeder = feeder_on(tmp_path / "net.json", "Bus 1", network_units="devices", device_scale=3)
    weather_driven = cigre.sgen.type.isin(["PV", "WP"])
    assert feeder.renewables.p_max_kw == pytest.approx(1000 * cigre.sgen.p_mw[weather_driven])
    assert feeder.turbines.p_max_kw[1:] == pytest.approx(1000 * cigre.sgen.p_mw[~weather_driven])
    assert feeder.storage.energy_start_kwh == pytest.approx([1200, 200])
    assert "2 hours of its rating: storage 1 at bus Bus 10." in " ".join(feeder.network.notes)
    without = feeder_on(tmp_path / "net.json", "Bus 1", network_units=False)  # YAML's `off`
    assert len(without.units) == 1
    for each in (feeder, without):
        assert each.network.load_kw.sum() == pytest.approx(1000 * cigre.load.p_mw.sum())


@pytest.mark.parametrize("ring", [False, True])
def test_a_substation_with_couplers_matches(tmp_path, ring):
    """Three unlike transformers, each between its own breakers, and two cables to one busbar."""
    net = pp.create_empty_network()
    high = pp.create_buses(net, 4, 110, name=[f"h{i}" for i in range(4)])
    low = pp.create_buses(net, 5, 20, name=[f"l{i}" for i in range(5)])
    pp.create_ext_grid(net, high[0], 1.02)
    for number, size in enumerate([25, 40, 63]):
        pp.create_switch(net, high[0], high[number + 1], "b", in_ka=0.01)
        pp.create_transformer(net, high[number + 1], low[number], f"{size} MVA 110/20 kV")
    for start, end in [(0, 1), (1, 2), (3, 4), *[(2, 0)] * ring]:
        pp.create_switch(net, low[start], low[end], "b")
    pp.create_line(net, low[0], low[3], 2, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_line(net, low[4], low[2], 3, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, [low[1], low[4]], [30, 8], [9, 3])
    network = read_back(tmp_path, net)
    assert len(network.buses) == 9
    assert_matches(network, solved(net))
    assert base_flow(network).droop_kw[0] == pytest.approx(1000 * net.res_ext_grid.p_mw[0])
    assert np.isinf(network.current_limit_kva[network.resistance == 0]).all()

    net.trafo.loc[1, "tap_pos"] = 2  # a current circulates
    with pytest.raises(InputError, match="closes a loop"):
        read_back(tmp_path, net)


def test_buses_go_by_index_where_names_repeat(tmp_path, cigre):
    cigre.bus["name"] = "same"
    assert sorted(read_back(tmp_path, cigre).buses, key=int) == [str(i) for i in range(15)]


def test_closed_ties_are_refused_with_their_loop(tmp_path, cigre):
    cigre.switch["closed"] = True
    with pytest.raises(InputError, match=r"net.json, line 12: line Bus 6-Bus 7 closes a loop"):
        read_back(tmp_path, cigre)


def test_a_missing_figure_is_refused_by_its_element(tmp_path, cigre):
    cigre.line.loc[4, "length_km"] = np.nan
    with pytest.raises(InputError, match="line 4: length_km is missing"):
        read_back(tmp_path, cigre)


def test_no_module_that_a_file_names_is_imported(tmp_path, cigre, monkeypatch):
    (tmp_path / "named_in_the_file.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    content = json.loads(pp.to_json(cigre))
    content["_object"]["extra"] = {
        "_module": "named_in_the_file",
        "_class": "Thing",
        "_object": "{}",
    }
    (tmp_path / "net.json").write_text(json.dumps(content))
    assert len(read_network(str(tmp_path / "net.json")).buses) == 15
    assert "named_in_the_file" not in sys.modules


@pytest.mark.parametrize("text", ["", "[1]", '{"bus": 3}', "[" * 100_000], ids=len)
def test_other_json_is_refused(tmp_path, text):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=r"net\.json.*pandapower\.to_json"):
        read_network(str(tmp_path / "net.json"))


@pytest.mark.parametrize("case", ["case18", "case4_dist"])
def test_matpower_cases_with_shunts_or_taps_match(case):
    """A generator that holds its voltage is not modelled, so case4_dist's gets a fixed Q."""
    file = MATPOWER / f"{case}.m"
    script = Script(file, file.read_text(), INDEX_FUNCTIONS)
    script.run()
    matrices = {name: script.variables[f"mpc.{name}"] for name in ("bus", "gen", "branch")}
    matrices["bus"][matrices["bus"][:, 1] == 2, 1] = 1
    net = from_ppc({"baseMVA": script.variables["mpc.baseMVA"].item(), **matrices})
    net.bus["name"] = [f"{number:.0f}" for number in matrices["bus"][:, 0]]
    network = read_network(str(file))
    assert len(network.buses) == len(net.bus)
    assert_matches(network, solved(net))


def test_tables_with_a_transformer_charging_and_a_capacitor_match(tmp_path):
    lines = (
        "from,to,r_ohm,x_ohm,kv,to_kv,ratio,b_us\n"
        "a,b,2,3,20,,,314.1592653589793\nb,c,0.003,0.004,20,0.4,0.975,\n"
    )
    loads = "bus,p_kw,q_kvar,shunt_kvar,source_pu\na,0,0,,1.03\nc,400,200,150,\n"
    net = pp.create_empty_network()
    a, b, c = pp.create_buses(net, 3, [20, 20, 0.4], name=list("abc"))
    pp.create_ext_grid(net, a, 1.03)
    pp.create_line_from_parameters(net, a, b, 1, 2, 3, 1000, 1)
    pp.create_transformer_from_parameters(net, b, c, 1.6, 19.5, 0.4, 3, 5, 0, 0)
    pp.create_load(net, c, 0.4, 0.2)
    pp.create_shunt(net, c, -0.15)
    assert_matches(read_network(write_tables(tmp_path, lines, loads)), solved(net))
