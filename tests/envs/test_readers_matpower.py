import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from envs.errors import InputError
from envs.readers import read_network
from envs.readers.networks.matlab import MAX_DEPTH, Script
from envs.readers.networks.matpower import INDEX_FUNCTIONS
from tests.feeders import feeder_on
from tests.networks import MATPOWER, assert_same_network, base_flow, squared_current, voltages

REFERENCE = Path(__file__).parents[1] / "reference"
RADIAL = {  # buses on the largest island
    "4_dist": 4, "10ba": 10, "12da": 12, "15da": 15, "15nbr": 15, "16am": 15, "16ci": 6,
    "17me": 17, "18": 18, "18nbr": 18, "22": 22, "28da": 28, "33bw": 33, "33mg": 33, "34sa": 34,
    "38si": 38, "51ga": 51, "51he": 51, "69": 69, "70da": 39, "74ds": 74, "85": 85, "94pi": 94,
    "118zh": 118, "136ma": 136, "141": 141, "533mt_hi": 533, "533mt_lo": 533, "1197": 1197,
}  # fmt: skip
CASE = """function mpc = small
mpc.baseMVA = 10;
mpc.bus = [
  1 3 0   0   0 0 1 1 0 10 1 1.1 0.9;
  2 1 0.1 0.05 0 0 1 1 0 10 1 1.1 0.9;
  3 1 0.2 0.1 0 0 1 1 0 10 1 1.1 0.9;
];
mpc.gen = [1 0 0 10 -10 1.02 100 1 10 0];
mpc.branch = [
  1 2 0.01 0.02 0 5 0 0 0 0 1;
  2 3 0.03 0.01 0 0 0 0 0 0 1;
];
"""


def read_case(tmp_path, text):
    (tmp_path / "small.m").write_text(text)
    return read_network(str(tmp_path / "small.m"))


def run(source):
    script = Script(Path("x.m"), source, INDEX_FUNCTIONS)
    script.run()
    return script.variables


@pytest.mark.parametrize(
    ("source", "case"),
    [(name, name) for name in ("ieee37", "case33bw", "case141")]
    + [(MATPOWER / f"case{n}.m", f"case{n}") for n in ("33bw", 69, 141, "533mt_hi", 1197)],
)
def test_the_references_are_matched(source, case):
    expected = json.loads((REFERENCE / f"{case}.json").read_text())
    network = read_network(str(source))
    assert voltages(network) == pytest.approx(expected["vm_pu"], abs=1e-7, rel=0)
    assert network.load_kw.sum() == pytest.approx(expected["load_kw"])
    loss_kw = network.resistance @ squared_current(base_flow(network).solution)[0]
    assert loss_kw == pytest.approx(expected["loss_kw"], rel=1e-6)


@pytest.mark.parametrize(("case", "buses"), RADIAL.items())
def test_every_radial_case_loads_and_solves(case, buses):
    found = voltages(read_network(str(MATPOWER / f"case{case}.m")))
    assert len(found) == buses
    assert min(found.values()) > 0.8


def test_every_other_case_up_to_300_kb_is_refused_with_its_loop():
    files = [file for file in MATPOWER.glob("case*.m") if file.stat().st_size < 300_000]
    meshed = [file for file in files if file.stem.removeprefix("case") not in RADIAL]
    assert len(meshed) > 20
    for file in meshed:
        with pytest.raises(InputError, match=r"line \d+: line (\d+)-(\d+) closes a loop \(\1-\2-"):
            read_network(str(file))


def test_a_loop_is_listed_in_full():
    with pytest.raises(InputError, match=r"case9.m, line 59: .*\(9-4-5-6-7-8-9\)\. Open one"):
        read_network(str(MATPOWER / "case9.m"))


def test_the_island_with_the_devices_is_taken_and_the_rest_are_named():
    file = str(MATPOWER / "case16ci.m")
    network = read_network(file, island_of=["14"])
    assert sorted(network.buses, key=int) == ["3", "13", "14", "15", "16"]
    assert network.buses[0] == "3"
    assert "buses 1, 4, 5, 6, 7, with 8,500.0 kW" in " ".join(network.notes)
    with pytest.raises(InputError, match="no closed line leads from bus 5 to bus 14"):
        read_network(file, island_of=["14", "5"])


@pytest.mark.parametrize("base", ["1", "100", "50/3"])
def test_figures_do_not_depend_on_the_mva_base(tmp_path, base):
    original = (MATPOWER / "case69.m").read_text()
    rebased, changes = re.subn(r"mpc.baseMVA = 10;", f"mpc.baseMVA = {base};", original)
    assert changes == 1
    assert_same_network(read_case(tmp_path, rebased), read_case(tmp_path, original))


def test_figures_come_out_in_kw(tmp_path):
    network = read_case(tmp_path, CASE)
    assert network.load_kw.tolist() == [0, 100, 200]
    assert network.resistance == pytest.approx([0, 1e-6, 3e-6])
    assert network.current_limit_kva.tolist() == [math.inf, 5000, math.inf]
    assert network.source_pu == 1.02


def test_parallel_branches_are_merged_and_named(tmp_path):
    second = "mpc.branch = [\n 2 1 0.03 0.06 0 1 0 0 0 0 1;"
    network = read_case(tmp_path, CASE.replace("mpc.branch = [", second))
    assert network.resistance[1] == pytest.approx(0.75e-6)
    assert network.current_limit_kva[1] == pytest.approx(4000)  # a quarter takes the weak one
    assert network.notes == ("Parallel branches, merged into one: 2-1.",)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.gencost = [2*ones(85,1) zeros(85,2) 3*ones(85,1)];",
        "n = size(mpc.gen, 1); mpc.gencost = repmat([2 0 0; 3 0 20]', n, 1);",
        "mpc.gencost(:, 5) = mpc.gen(:, 2) > 0",
        "mpc.gencost = {'a;b', ...\n 'c]'}'; mpc.gencost{3} = 'd';",
    ],
)
def test_statements_about_unused_tables_are_passed_over(tmp_path, statement):
    network = read_case(tmp_path, CASE.replace("mpc.branch =", f"{statement}\nmpc.branch ="))
    assert network.notes == ("Not used: mpc.gencost.",)
    assert_same_network(network, read_case(tmp_path, CASE))


def test_branches_in_parallel_through_a_token_impedance_are_merged(tmp_path):
    coupled = CASE.replace("2 3 0.03 0.01", "1 3 0.01 0.02 0 0 0 0 0 0 1;\n 2 3 0 1e-6")
    assert read_case(tmp_path, coupled).resistance.sum() == pytest.approx(0.5e-6)
    with pytest.raises(InputError, match="closes a loop"):
        read_case(tmp_path, coupled.replace("1e-6", "1e-4"))


def test_generators_become_devices_of_the_kind_that_their_fuel_shows(tmp_path):
    rows = "; 2 0.05 0 0.02 -0.03 1 100 1 0.08 0; 3 0.01 0 0 0 1 100 1 Inf 0];"
    case = CASE.replace("10 0];", f"10 0{rows}\nmpc.genfuel = {{'coal'; 'ng'; 'solar'}};")
    (tmp_path / "small.m").write_text(case)
    feeder = feeder_on(tmp_path / "small.m", 1, network_units="devices")
    assert feeder.units.names == ("mt_1", "mt_2", "res_3")
    assert feeder.units.p_max_kw[1:].tolist() == [80, 10]
    assert feeder.units.q_max_kvar[1:].tolist() == [30, 0]
    assert feeder.loads.demand_kw[0].tolist() == [100, 200]


def test_a_bus_out_of_service_is_named(tmp_path):
    network = read_case(tmp_path, CASE + "mpc.bus(end, 2) = 4;")
    assert network.buses == ("1", "2")
    assert "Buses out of service, left out: 3." in network.notes


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("[50/3 -50/3]", [[50 / 3, -50 / 3]]),
        ("[1 - 2, 1 -2, 1-2]", [[-1, 1, -2, -1]]),
        ("[12/sqrt(3) 2330*.91 1.33E-05]", [[12 / 3**0.5, 2330 * 0.91, 1.33e-5]]),
        ("[-2^2 2^3^2 2^-1 (1 -2)]", [[-4, 64, 0.5, -1]]),
        ("[1 2 ... and\n 3 % ] remark\n 4 5 6\n]", [[1, 2, 3], [4, 5, 6]]),
        ("[\n1 2 3 - 1;\n%{\n7 8 9\n%}\n4 5 6];", [[1, 2, 2], [4, 5, 6]]),
        ("[1 2; 3 4]; y = x; y(2, 1:2) = 0; x(:, 2) = x(:, 1) .* x(:, 2)", [[1, 2], [3, 12]]),
        ("1; define_constants; x = [PD BR_STATUS ANGMIN VG]", [[3, 11, 12, 6]]),
        ("[1 2; 3 4]'; x = [x(1, 2)' 5].'; % it's a column", [[3], [5]]),
        ("zeros(2, 2); x(:, 1) = [1 2]; x(:, 2) = 3 * ones(2, 1) + [1 2]'", [[1, 4], [2, 5]]),
    ],
)
def test_expressions_mean_what_they_do_in_matlab(expression, expected):
    np.testing.assert_allclose(run(f"x = {expression}")["x"], expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mpc.gen =", "mpc = scale_load(2, mpc);\nmpc.gen =", 'line 8: "scale_load" is not'),
        ("mpc.gen =", "system('touch x');\nmpc.gen =", "line 8: this statement is not understood"),
        ("mpc.gen =", "if 1\nmpc.gen =", 'line 8: this statement is not understood: "if 1"'),
        ("mpc.gen =", "mpc.bus(9, 3) = 0;\nmpc.gen =", "line 8: an index lies outside 1 to 3"),
        ("mpc.gen =", "a = mpc.bus * mpc.bus;\nmpc.gen = a + ", r"line 8: \* between these"),
        ("mpc.gen =", "mpc.gencost = [f(1);\nmpc.gen =", 'line 8: "f" is not'),
        ("mpc.gen =", "k = 2;\nk = f(1);\nmpc.baseMVA = k;\nmpc.gen =", 'line 9: "f" is not'),
        ("mpc.gen =", "mpc.bus(:, 3) = ones(1e9, 1);\nmpc.gen =", "line 8: a size is not whole"),
        ("0.1 0.05", "0.1 abc", 'line 5: "abc" is not a number'),
        ("0.1 0.05", "0.1kW 0.05", "line 5: a cell is not one number"),
        ("0.1 0.05", "0.1", "line 5: 12 cells, where line 4 has 13"),
        ("0.1 0.05", "1/0 0.05", "line 5: PD comes to inf"),
        ("0.9;\n];", "0.9;\n", "line 3: this bracket is never closed"),
        ("2 3 0.03", "2 4 0.03", "line 11: there is no bus 4"),
        ("2 3 0.03", "2 3 -0.03", "line 11: line 2-3 has a negative resistance"),
        ("  2 3 0.03", "% 2 3 0.03", "line 6: bus 3 is stranded"),
        ("3 1 0.2", "2 1 0.2", "line 6: bus 2 is listed twice"),
        ("baseMVA = 10", "baseMVA = 0", "baseMVA is not a positive number"),
        ("= 10;", f"= {'(' * 5000}1{')' * 5000};", f"line 2: .* the limit of {MAX_DEPTH}"),
        ("= 10;", "= [" + "1;" * 40_001 + "];", "line 2: larger than the limit of 40,000 rows"),
    ],
    ids=lambda text: text[:30],
)
def test_a_fault_is_refused_by_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"small.m.*{message}"):
        read_case(tmp_path, CASE.replace(old, new))


@given(st.data())
def test_a_damaged_case_is_read_or_refused_but_never_crashes(tmp_path_factory, data):
    start = data.draw(st.integers(0, len(CASE)))
    end = start + data.draw(st.integers(0, 12))
    insert = data.draw(st.text("[]();:,=-^/.'{ \n019e", max_size=4))
    try:
        network = read_case(tmp_path_factory.mktemp("case"), CASE[:start] + insert + CASE[end:])
    except InputError as error:
        assert "small.m" in str(error)
    else:
        assert np.isfinite([network.resistance, network.load_kw, network.shunt_kvar]).all()
