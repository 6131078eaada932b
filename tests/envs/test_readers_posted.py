"""Network tables as people post them. Each layout must give what the reference layout gives."""

import pytest

from envs.errors import InputError
from envs.readers import read_network
from tests.networks import assert_same_network, write_tables, write_workbook

LINES = "from,to,r_ohm,x_ohm\n1,2,0.2,0.1\n2,3,0.5,0.3\n2,4,0.6,0.4\n"
LOADS = "bus,p_kw,q_kvar\n2,140,105\n3,80,60\n4,200,150\n"
ROWS = "1,2,0.2,0.1,140,105\n2,3,0.5,0.3,80,60\n2,4,0.6,0.4,200,150\n"
BARE = "From,To,R,X,P,Q\n" + ROWS
BARE_LINES = LINES.replace("from,to,r_ohm,x_ohm", "FROM,TO,R,X")


def read(folder, files, base_kv=11):
    """A single text is one table; of several files, the first is named."""
    files = {"feeder.csv": files} if isinstance(files, str) else files
    for name, text in files.items():
        (folder / name).write_text(text)
    return read_network(str(folder / next(iter(files))), base_kv)


@pytest.fixture
def expected(tmp_path_factory):
    return read_network(write_tables(tmp_path_factory.mktemp("reference"), LINES, LOADS), 11)


@pytest.mark.parametrize(
    "header",
    [
        "from,to,r_ohm,x_ohm,p_kw,q_kvar",
        "Sending Bus,Receiving Bus,Resistance (Ω),Reactance (Ω),PL (kW),QL (kVAr)",
        "Sending end node,Receiving end node,R in ohms,X in ohms,Real power load (kW),"
        "Reactive power load (kVAR)",
        "Sn. Nd.,Rc. Nd.,r,x,Receiving end load (kW),Receiving end load (kVAR)",
        "source,target,R,X,Pj,Qj",
        "fbus,tbus,r,x,Pd,Qd",
        "Bus i,Bus j,Rij,Xij,Load (kW),Load (kvar)",
        "node1,node2,Resistance R [ohm],Reactance X [ohm],kW,kVAr",
        "Start,End,R,X,Active load at receiving end (kW),Reactive load at receiving end (kvar)",
        "Sending,Receiving,R (ohm),X,P (kW),Q\nBus,Bus,ohm,ohm,kW,kvar",
        "From,To,R,X,P,Q\n,,(ohm),(ohm),kW,kVAr",
        "From,To,R (ohm),X (ohm),Load at the far end,\n,,,,P (kW),Q (kvar)",
    ],
)
def test_one_table_under_the_usual_titles(tmp_path, expected, header):
    assert_same_network(read(tmp_path, f"{header}\n{ROWS}"), expected)


LAYOUTS = {
    "aligned text": {"feeder.txt": "% " + BARE.replace(",", "   ").replace("P ", "P (kW) ")},
    "Markdown": BARE.replace("Q\n", "Q\n" + "---," * 5 + "\n").replace(",", " | "),
    "fenced": f"```csv\n{BARE}```\n",
    "totals": BARE + "Total,,,,420,315\n",
    "an open tie": BARE.replace("Q\n", "Q,Status\n") + "3,4,2,2,-,-,0\n",
    "MW and milliohms": "From,To,R (mΩ),X,P (MW),Q\n"
    "1,2,200,100,.14,.105\n2,3,500,300,.08,.06\n2,4,600,400,.2,.15\n",
    "per length": "From,To,Length (m),R (ohm/km),X (ohm/km),P (kW),pf\n"
    "1,2,500,0.4,0.2,140,0.8\n2,3,2000,0.25,0.15,80,0.8\n2,4,1000,0.6,0.4,200,0.8\n",
    "side by side": "From,To,R,X,,Bus,P,Q\n"
    "1,2,0.2,0.1,,1,0,0\n2,3,0.5,0.3,,2,140,105\n2,4,0.6,0.4,,3,80,60\n,,,,,4,200,150\n",
    "branches and buses": {"my_branches.csv": BARE_LINES, "my_buses.csv": LOADS + "1,-,-\n"},
    "the nodes are named": {"BusData.csv": LOADS + "Total,420,315\n", "LineData.csv": BARE_LINES},
    "numbers as names": {"lines.csv": BARE_LINES, "loads.csv": LOADS.replace("3,", "3.00E+00,")},
    "nodes by id": {"edges.csv": BARE_LINES, "nodes.csv": LOADS.replace("bus", "ID")},
    "unrelated loads beside": {"feeder.csv": BARE, "loads.csv": "bus,p_kw,q_kvar\n2,9,9\n"},
}  # fmt: skip


@pytest.mark.parametrize("files", LAYOUTS.values(), ids=LAYOUTS)
def test_other_layouts(tmp_path, expected, files):
    assert_same_network(read(tmp_path, files), expected)


def test_workbooks_with_one_sheet_or_two(tmp_path, expected):
    one = write_workbook(tmp_path / "a.xlsx", Data=BARE)
    two = write_workbook(tmp_path / "b.xlsx", Buses=LOADS, Branches=BARE_LINES)
    for path in (one, two):
        assert_same_network(read_network(path, 11), expected)


@pytest.mark.parametrize(("slack", "other"), [("1", "0"), ("3", "1"), ("Slack", "PQ")])
def test_nodes_give_the_substation_and_the_voltage(tmp_path, slack, other):
    nodes = f"Node,Type,Vn (kV),PD,QD\n1,{other},20,900,0\n2,{other},20,0,0\n3,{slack},20,0,0\n"
    network = read(tmp_path, {"lines.csv": BARE_LINES, "nodes.csv": nodes}, base_kv=None)
    assert network.buses[0] == "3"
    assert set(network.base_kv) == {20}


def test_a_first_bus_without_load_is_no_row_of_units(tmp_path):
    files = {
        "lines.csv": LINES.replace("1,2,", "A,2,"),
        "loads.csv": LOADS.replace("r\n", "r\nA,,\n"),
    }
    assert read(tmp_path, files).load_kw.tolist() == [0, 140, 80, 200]


def test_what_is_assumed_is_said(tmp_path):
    notes = " ".join(read(tmp_path, BARE.replace(",P,", ",P (kW),")).notes)
    assert "were assumed: R in ohm, X in ohm, Q in kvar." in notes
    assert "at the bus in its column To" in notes


def test_other_titles_do_not_act_in_tables_with_the_reference_titles(tmp_path, expected):
    lines = LINES.replace("\n", ",Imax (A)\n", 1).replace(",0.1\n", ",0.1,50\n")
    network = read_network(write_tables(tmp_path, lines, LOADS), 11)
    assert_same_network(network, expected)
    assert network.notes == ("Columns of lines.csv not used: Imax (A).",)
    posted = read(tmp_path, {"lines.csv": lines.replace("r_ohm", "R")})
    assert posted.current_limit_kva[1] == pytest.approx(3**0.5 * 11 * 50)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            "From,To,R,X,P,Q\n1,2,0.2,0.1,0.14,0.1\n2,3,0.5,0.3,0.2,0.1",
            "P in kW.* drop by about 1.8e-06",
        ),
        (BARE.replace(",200,", ",200000,"), "most likely others"),
        (BARE.replace("R,X", "R (p.u.),X (p.u.)"), "no column r_ohm.* per unit are not read"),
        ("Impedances in p.u.\n" + BARE, "R states no unit, .* may be per unit"),
        (BARE.replace("Q\n", "Q,rateA\n"), "may be per unit"),
        ("Loads in MW\n" + BARE, "P states no unit, .* may be in MW"),
        (BARE.replace("Q\n", "Q,Length\n"), "may be per length"),
        (BARE.replace("R,X", "R (ohm/km),X (ohm/km)"), "is per length. Add a column of lengths"),
        (BARE.replace("2,3,", "3,2,"), "row 3: this row and row 2 both end at bus 2"),
        (BARE.replace("Q\n", "Q,PL\n"), "the columns P and PL say the same"),
        ("Bus No,From,To,R,X,P,Q\n1,1,2,1,1,90,9\n", "if the loads stand at Bus No or at To"),
        (ROWS, "no column from"),
        (BARE_LINES, "no loads.csv beside it, and no loads in it"),
        (
            {"lines.csv": BARE_LINES, "nodes.csv": "Node,kV,P,Q\n1,33,0,0\n2,11,90,9\n"},
            "several voltages",
        ),
    ],
    ids=lambda text: str(text)[:25],
)
def test_what_could_be_misread_is_refused(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, files)


def test_a_folder_with_several_networks_names_them(tmp_path):
    for name in ("Lines_4.csv", "Lines_34.csv"):
        (tmp_path / name).write_text(BARE_LINES)
    with pytest.raises(InputError, match=r"name the file. It could be Lines_34.csv, Lines_4.csv"):
        read_network(str(tmp_path), 11)
