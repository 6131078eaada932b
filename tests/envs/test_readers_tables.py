import csv
import io
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from envs.errors import InputError
from envs.readers import read_load_profile, read_network
from envs.readers.networks.circuit import MAX_BUSES
from envs.readers.tables.numerals import parse_number
from envs.readers.tables.workbook import MAX_UNPACKED_BYTES
from envs.readers.text import MAX_FILE_BYTES
from tests.feeders import feeder_on, make_plant
from tests.networks import LINES, LOADS, assert_same_network, voltages, write_tables, write_workbook


def read(folder, lines=LINES, loads=LOADS, **options):
    return read_network(write_tables(folder, lines, loads), **({"base_kv": 10} | options))


def test_tables_give_per_unit_figures_in_tree_order(tmp_path):
    network = read(tmp_path)
    assert network.buses == ("Süd", "Mühle", "Dock", "Farm")
    assert network.parent.tolist() == [-1, 0, 1, 1]
    assert network.resistance == pytest.approx([0, 0.5e-5, 1.25e-5, 2e-5])
    assert network.load_kvar.tolist() == [0, 0, 60, -20]
    assert network.notes == ()


SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "separator line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "spaces": lambda text: text.replace(",", " ,\u00a0 "),
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n,,\n"),
    "title": lambda text: "Feeder 7, as of May; draft\n\n" + text,
    "other titles": lambda text: text.replace("r_ohm", "R (Ω)").replace("p_kw", "P [kW]"),
    "combining accents": lambda text: text.replace("ü", "u\u0308"),
    "empty columns": lambda text: text.replace("\n", ",,\n"),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_files_as_people_save_them_give_the_same_network(tmp_path, save):
    assert_same_network(read(tmp_path / "saved", save(LINES), save(LOADS)), read(tmp_path))


@pytest.mark.parametrize(
    ("codec", "page", "names"),
    [
        ("cp1252", "Windows-1252", ("Süd", "Mühle")),
        ("cp1252", "Windows-1252", ("Subestação", "Größe")),
        ("gbk", "GBK", ("变电站", "母线1")),
        ("cp932", "Shift JIS", ("変電所", "母線1")),
        ("cp1251", "Windows-1251", ("Подстанция", "Шина 1")),
        ("cp1251", "Windows-1251", ("Посёлок", "Шина №1")),
    ],
)
def test_a_code_page_is_guessed_and_named(tmp_path, codec, page, names):
    network = read(
        tmp_path, LINES.replace("Süd", names[0]).replace("Mühle", names[1]).encode(codec)
    )
    assert network.buses[:2] == names
    assert f"read as {page}" in network.notes[0]


def test_near_spellings_name_one_bus_unless_both_exist(tmp_path):
    typed = read(tmp_path / "typed", LINES.replace("Mühle,Farm", "MÜHLE,Farm"), LOADS.lower())
    assert_same_network(typed, read(tmp_path))
    assert typed.notes == ("Read as one bus: Mühle and MÜHLE.",)
    both = read(tmp_path, LINES + "Farm,farm,1,1\n", LOADS + "farm,7,0\n")
    assert both.load_kw[-2:].tolist() == [300, 7]


def test_a_feeder_may_spell_a_bus_in_another_letter_case(tmp_path):
    folder = write_tables(tmp_path)
    feeder = feeder_on(folder, "MÜHLE", base_kv=10, priorities={"farm": 4})
    assert feeder.units.names == ("mt_Mühle",)
    assert feeder.loads.priority.tolist() == [1, 4]
    with pytest.raises(InputError, match="farm and FARM are one bus"):
        feeder_on(folder, "Süd", base_kv=10, priorities={"farm": 4, "FARM": 2})
    write_tables(tmp_path, LINES + "Farm,farm,1,1\n")
    with pytest.raises(InputError, match="no bus FARM"):
        feeder_on(folder, "FARM", base_kv=10)


def test_a_negative_load_can_become_a_renewable_unit(tmp_path):
    folder = write_tables(tmp_path, LINES, LOADS + "Mühle,-40,0\n")
    feeder = feeder_on(folder, "Süd", base_kv=10, network_units="devices")
    assert (feeder.renewables.names, feeder.renewables.p_max_kw) == (("res_Mühle",), 40)
    assert feeder.loads.names == ("Dock", "Farm")


def test_a_workbook_gives_the_same_network(tmp_path):
    path = write_workbook(tmp_path / "feeder.xlsx", Demand="A title\n" + LOADS, Cables=LINES)
    assert_same_network(read_network(path, 10), read(tmp_path / "csv"))


def test_a_formula_without_a_result_is_refused_but_a_name_stays_text(tmp_path):
    named = {"lines": LINES.replace("Dock", "=1+1"), "loads": LOADS.replace("Dock", "=1+1")}
    assert "=1+1" in read_network(write_workbook(tmp_path / "a.xlsx", **named), 10).buses
    path = write_workbook(tmp_path / "b.xlsx", lines=LINES, loads=LOADS.replace("300", "=3*100"))
    with pytest.raises(InputError, match=r"sheet loads, row 3: p_kw .* formula with no result"):
        read_network(path, 10)


@given(st.data())
def test_the_order_and_direction_of_lines_do_not_matter(tmp_path_factory, data):
    letters = st.characters(categories=["Lu", "Ll", "Nd", "P", "Sm", "Sc"], max_codepoint=0x24F)
    names = data.draw(st.lists(st.text(letters, min_size=1), min_size=2, max_size=12, unique=True))
    rows = [
        [names[data.draw(st.integers(0, i - 1))], names[i], i / 8, (i % 3) / 4]
        for i in range(1, len(names))
    ]
    flipped = [[b, a, *z] if data.draw(st.booleans()) else [a, b, *z] for a, b, *z in rows]

    def network(lines):
        texts = io.StringIO("from,to,r_ohm,x_ohm\n"), io.StringIO("bus,p_kw,q_kvar,source_pu\n")
        for text, body in zip(
            texts, (lines, [[names[0], 0, 0, 1], [names[-1], 5, 1]]), strict=True
        ):
            text.seek(0, io.SEEK_END)
            csv.writer(text).writerows(body)
        return read(tmp_path_factory.mktemp("tree"), *(text.getvalue() for text in texts))

    found = network(data.draw(st.permutations(flipped)))
    assert_same_network(found, network(rows))
    assert sorted(found.buses) == sorted(names)
    assert (found.parent < np.arange(len(names))).all()


@pytest.mark.parametrize("flip", [[1], [2], [1, 2, 3]])
def test_an_unmarked_substation_is_found_whichever_way_lines_run(tmp_path, flip):
    rows = [line.split(",") for line in LINES.splitlines()]
    for row in flip:
        rows[row][:2] = rows[row][1::-1]
    network = read(tmp_path / "flipped", "\n".join(map(",".join, rows)))
    assert_same_network(network, read(tmp_path))
    assert "bus Süd is taken as the substation" in network.notes[0]


def test_open_parts_other_islands_and_other_columns_are_named(tmp_path):
    lines = "from,to,r_ohm,x_ohm,status,owner\na,b,1,1,1,us\nb,c,0,0,,\nc,a,1,1,open,\nc,d,1,1,0,\n"
    loads = "bus,p_kw,q_kvar,status,priority\nb,10,0,,4\nb,5,1,,\nc,-3,0,,\nc,99,0,no,\nd,7,0,,\n"
    network = read(tmp_path, lines, loads)
    assert network.load_kw.tolist() == [0, 15, -3]
    assert network.priority.tolist() == [1, 4, 1]
    assert voltages(network)["b"] == voltages(network)["c"]
    for part in ("not used: owner", "c-a, c-d", "summed: b", "left out: c.", "bus d, with 7.0 kW"):
        assert part in " ".join(network.notes)


@pytest.mark.parametrize(
    ("lines", "loads", "message"),
    [
        (LINES + "Dock,Farm,1,1", LOADS, r"lines.csv, row 5: .*loop \(Dock-Farm-Mühle-Dock\)"),
        (LINES + "Farm,Mühle,2,1", LOADS, "row 5: .* closes a loop with .*row 4"),
        (LINES + "Farm,Farm,2,1", LOADS, "row 5: .* closes a loop on one bus"),
        (LINES, LOADS + "\nFarms,1,1", "loads.csv, row 5: bus Farms is stranded.*mean Farm"),
        (LINES.replace("x_ohm", "x_pu"), LOADS, 'lines.csv: no column x_ohm; .*"x_pu"'),
        (LINES, LOADS.replace("300", "300 kW"), 'row 3: p_kw is "300 kW". Give a number'),
        (LINES, LOADS.replace("300", "nan"), 'row 3: p_kw is "nan"'),
        (LINES, LOADS.replace("300", "1e300"), "row 3: the load at bus Farm is far too large"),
        (LINES, LOADS.replace("120.5", "120,5"), "row 2: more cells than the header's 3"),
        (LINES, LOADS.replace("300", '"1,300"'), "row 3: .* may mark thousands or decimals"),
        (LINES, "bus;p_kw;q_kvar\nDock;1.300;0,5", "row 2: .* may mark thousands or decimals"),
        (LINES, LOADS.replace("Dock", '"Dock'), "row 2: .* quotation mark"),
        (LINES, "bus,p_kw,q_kvar,P (kW)\n", "the columns p_kw and P .kW. say the same"),
        (LINES, "bus,p_kw,q_kvar,priority\nDock,1,1,-2", "row 2: priority .* Give 0 or more"),
        (LINES.encode() + b"Farm,B\xe4r,1,1", LOADS, "line 5: a character here is not UTF-8"),
        ("", LOADS, "lines.csv: it is empty"),
        ("from,to,r_ohm,x_ohm,kv\na,b,1,1,20\nb,c,1,1,0.4", LOADS, "row 3: bus b is at 0.4 kV"),
        ("from,to,r_ohm,x_ohm,ratio\na,b,1,1,50", LOADS, "row 2: the ratio of a-b is 50"),
    ],
    ids=lambda text: text[-25:],
)
def test_a_fault_gets_the_file_and_the_place(tmp_path, lines, loads, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, lines, loads)


@pytest.mark.parametrize(
    ("text", "value"),
    [("1,234.5", 1234.5), ("1.234,5", 1234.5), ("1 234", 1234), ("1.234.567", 1234567),
     ("-,5", -0.5), ("1,5E-3", 0.0015), ("1_000", None), ("1,23,4", None), ("1e999", None)],
)  # fmt: skip
def test_numbers_as_people_write_them(text, value):
    assert parse_number(text) == value


def test_a_missing_voltage_or_file_says_what_to_give(tmp_path):
    with pytest.raises(InputError, match=r"lines.csv: no voltage is given. Add base_kv="):
        read(tmp_path, base_kv=None)
    with pytest.raises(InputError, match="base_kv=12470: give the line-to-line voltage in kV"):
        read(tmp_path, base_kv=12470)
    (tmp_path / "loads.csv").unlink()
    with pytest.raises(InputError, match=r"no loads\.csv beside it"):
        read_network(str(tmp_path / "lines.csv"), 10)
    with pytest.raises(InputError, match=r"no such file .* case141"):
        read_network("case142")


def test_the_limit_on_buses_is_exact_and_a_long_chain_is_no_trouble(tmp_path):
    chain = "from,to,r_ohm,x_ohm\n" + "".join(f"{i},{i + 1},1,1\n" for i in range(1, MAX_BUSES))
    assert len(read(tmp_path, chain, "bus,p_kw,q_kvar\n").buses) == MAX_BUSES
    with pytest.raises(InputError, match="more than the limit of 20,000 buses"):
        read(tmp_path, chain + "1,0,1,1")


def test_files_beyond_the_size_limits_are_refused(tmp_path):
    with (tmp_path / "large.m").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 50 MB"):
        read_network(str(tmp_path / "large.m"))
    with zipfile.ZipFile(tmp_path / "large.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as z:
        z.writestr("sheet.xml", bytes(MAX_UNPACKED_BYTES + 1))
    with pytest.raises(InputError, match="limit of 100 MB unpacked"):
        read_network(str(tmp_path / "large.xlsx"))


def test_reading_imports_nothing_heavy():
    code = "import sys, envs.readers.feeder_builder, envs.scenarios.source; print(*sys.modules)"
    root = Path(__file__).parents[2]
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True).split()
    assert not {"pandas", "openpyxl", "numba", "scipy", "pandapower"} & set(loaded)


def test_a_profile_scales_each_load_by_its_own_column_or_the_shared_one(tmp_path):
    (tmp_path / "p.csv").write_text("Step;3;All;Remark\n1;0,5;1;noon\n0;2;0,25;\n")
    changes = {"load_profile": str(tmp_path / "p.csv"), "steps": 2, "load_scale": 2}
    loads = make_plant("33", **changes).feeder.loads
    assert loads.names[:2] == ("2", "3")
    assert loads.demand_kw[:, :2].tolist() == [[50, 360], [200, 90]]
    assert loads.demand_kvar[:, :2].tolist() == [[30, 160], [120, 40]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("step,all\n0,1\n", "1 rows, but the feeder has 2 steps"),
        ("step,Dok\n0,1\n1,1\n", "names no loaded bus.* Did you mean Dock"),
        ("step,all\n0,1\n1,80\n", "row 3: all .* not kW or percent"),
        ("step,all\n0,1\n0,1\n", "row 3: step .* repeats or skips"),
        ("all\n1\n1\n", "no column step"),
    ],
)
def test_a_faulty_profile_is_refused(tmp_path, text, message):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_load_profile(tmp_path / "p.csv", ["Dock"], 2)
