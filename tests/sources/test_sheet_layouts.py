"""Comments, units, alignment and remarks around a table leave the table itself as it is."""

import re

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwdesign as fw

HEADER = "temp,conc,metal\n"
ROWS = ["20,0.5,Pt\n", "50,1.5,Pd\n", "80,0.5,Pd\n", "-5,12.25,Pt\n"]
BODY = "".join(ROWS)
EXPECTED = {
    "temp": [20, 50, 80, -5],
    "conc": [0.5, 1.5, 0.5, 12.25],
    "metal": ["Pt", "Pd", "Pd", "Pt"],
}


@pytest.fixture
def write(tmp_path):
    def write(content, name="in.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def filled(pattern, header=HEADER):
    return header + "".join(pattern.format(*row) for row in zip(*EXPECTED.values(), strict=True))


def between(line):
    return HEADER + "".join(ROWS[:2]) + line + "".join(ROWS[2:])


def notes_on(path, model="temp + conc"):
    return " ".join(fw.solve(path, "D", model=model).notes)


ASSUMED = {
    "units": (HEADER + "°C,mol/L,\n" + BODY, "line 2 .* units: '°C', 'mol/L'"),
    "units in brackets": (HEADER + "[deg],(a.u.),[-]\n" + BODY, "units"),
    "units and a type": (HEADER + "K,1/s,text\n" + BODY, "units"),
    "one unit": (HEADER + "-,%,-\n" + BODY, "units"),
    "strange units": (HEADER + "Réaumur,drops,\n" + BODY, "units"),
    "no units": (HEADER + "-,-,\n" + BODY, "units"),
    "units cut short": (HEADER + "°C,mM\n" + BODY, "units"),
    "long names and units": (HEADER + "Heat,Strength,\n°C,mM,\n" + BODY, "Heat.*mM"),
    "comment first": ("# by Jo\n" + HEADER + BODY, "by Jo"),
    "comment as wide": ("# 3 May, lab 2, Jo\n" + HEADER + BODY, "3 May"),
    "comment unspaced": ("#3 May, lab 2, Jo\n" + HEADER + BODY, "3 May"),
    "comment and title": ("# a, b, c\nTrial 7\n" + HEADER + BODY, "Trial 7"),
    "many comments": ("# a;b\n" * 400 + HEADER + BODY, "397 more"),
    "comment last": (HEADER + BODY + "# end", "# end"),
    "comment between": (between("# day 2\n"), "day 2"),
    "wide comment between": (between("# day 2, 3, 4\n"), "day 2"),
    "comment with a quote": (between('# the,"big, one\n'), "big"),
    "comment saved by Excel": (between('"# day 2, am",,\n'), "day 2"),
    "slashes": (between("// day 2\n"), "day 2"),
    "row commented out": (between("#35,1.0,Pt\n"), "#35"),
    "comment after a row": (between("").replace("1.5,Pd", "1.5,Pd,# redo"), "redo"),
    "commented header": ("# by Jo\n# " + HEADER + BODY, "by Jo"),
    "commented units": ("# " + HEADER + "# °C,mol/L,-\n" + BODY, "mol/L"),
    "unit in each cell": (filled("{} °C,{}mM,{}\n"), "'20 °C' is 20.*'0.5mM' is 0.5"),
    "two spellings": (filled("{} °C,{},{}\n").replace("50 °", "50º"), "in °C"),
    "strange unit": (filled("{} Réaumur,{},{}\n"), "in Réaumur"),
    "percent": (filled("{}%,{} %,{}\n"), "'20%' is 20"),
    "currency": (filled("${},{:.2f} €,{}\n").replace("$-", "-$"), r"in \$.*in €"),
    "code page": (filled("{} °C,{},{}\n").encode("cp1252"), "cp1252"),
    "remark past a row": (between("").replace("1.5,Pd", "1.5,Pd,,redo"), "redo"),
    "remark by the header": (HEADER.replace("\n", ",,redo\n") + BODY, "redo"),
    "remark in a column": (
        (HEADER + BODY).replace("\n", ",\n").replace("12.25,Pt,", "12.25,Pt,redo"),
        "redo",
    ),
    "remark below": (HEADER + BODY + "\nExported by Jo\n", "Exported by Jo"),
    "padded remark below": (HEADER + BODY + "Exported by Jo,,\n", "Exported by Jo"),
}


@pytest.mark.parametrize("form", ASSUMED)
def test_reads_the_table_and_says_what_it_assumed(write, form):
    content, note = ASSUMED[form]
    assert fw.read_table(write(content)).to_pydict() == EXPECTED
    assert re.search(note, notes_on(write(content)))


ALIGNED = {
    "left": filled("{:<7}{:<7}{}\n", "temp   conc   metal\n"),
    "right": filled("{:>6}{:>6}{:>6}\n", "  temp  conc metal\n"),
    "single spaces": filled("{} {} {}\n", "temp conc metal\n"),
    "quoted": filled('{} {} "{}"\n', '"temp" "conc" "metal"\n'),
    "tabs": filled("{}\t\t{}\t{}\n", "temp\tconc\tmetal\n"),
    "title and rule": filled(
        "{:<7}{:<7}{}\n", "Trial 7\n\ntemp   conc   metal\n----   ----   --\n"
    ),
    "units": filled("{:<7}{:<7}{}\n", "temp   conc   metal\n°C     mol/L\n"),
    "units in cells": filled("{:>3} °C  {:<7}{}\n", "temp    conc   metal\n"),
    "commented header": filled("  {:<7}{:<7}{}\n", "# by Jo, 3 May\n# temp   conc   metal\n"),
    "decimal commas": filled("{:<7}{:<7}{}\n", "temp   conc   metal\n").replace(".", ","),
    "markdown": filled("| {} | {} | {} |\n", "| temp | conc | metal |\n|---|--:|---|\n"),
    "pandas": pd.DataFrame(EXPECTED).to_string(index=False),
}


@pytest.mark.parametrize("form", ALIGNED)
def test_aligned_columns(write, form):
    assert fw.read_table(write(ALIGNED[form])).to_pydict() == EXPECTED


def test_aligned_cells_may_have_spaces_or_be_empty(write):
    frame = pd.DataFrame({"x": [1, 2, 30], "the kind": ["Pt black", "", "Pd"], "y": [1.5, 2, 3]})
    table = fw.read_table(write(frame.to_string()))
    assert table.to_pydict() == {
        "index": [0, 1, 2],
        "x": [1, 2, 30],
        "the kind": ["Pt black", None, "Pd"],
        "y": [1.5, 2, 3],
    }


@pytest.mark.parametrize(
    "labels",
    [
        ["#1", "#2", "#3"],
        ["#1", "b", "#FF0000"],
        ["# 1", "# 2", "# 3"],
        ["1A", "2A", "3A"],
        ["1C", "2B", "1st"],
        ["Lot 1", "Lot 2", "Lot 3"],
        ["K", "Na", "Li"],
        ["a;b", "c;d", "e|f"],
    ],
)
def test_labels_that_look_like_something_else(write, labels):
    rows = "".join(f"{label},{k}\n" for k, label in enumerate(labels))
    assert fw.read_table(write("id,x\n" + rows)).to_pydict() == {"id": labels, "x": [0, 1, 2]}
    if ";" not in rows:
        assert fw.read_table(write("\n".join(["the id", *labels]))).to_pydict() == {
            "the id": labels
        }


@pytest.mark.parametrize("name", ["#", "#id"])
def test_a_header_may_begin_like_a_comment(write, name):
    assert fw.read_table(write(f"{name},x\n1,5\n2,7\n")).to_pydict() == {name: [1, 2], "x": [5, 7]}


@pytest.mark.parametrize("above", ["# from Jo, lab 2", "# from Jo, today", "Trial 7, rerun"])
def test_a_line_as_wide_as_the_header_is_not_the_header(write, above):
    table = fw.read_table(write(f"{above}\ntemp,conc\n1,5\n2,7\n"))
    assert table.to_pydict() == {"temp": [1, 2], "conc": [5, 7]}


def test_words_after_the_last_number_are_a_remark(write):
    assert fw.read_table(write("a,b\n1,5\n2,7,redo\n3,4\n"))["b"].to_pylist() == [5, 7, 4]
    for content in "a,b\n1,5\n2,7,5\n3,4\n", "a,b\n1,Pt\n2,7,Pd\n3,Pt\n":
        with pytest.raises(fw.InputError, match=r"Line 3 .* has 3 cells"):
            fw.read_table(write(content))


def test_aligned_cells_may_have_commas(write):
    table = fw.read_table(write("x   note\n1   a, b\n2   c, d\n3   e, f\n"))
    assert table.to_pydict() == {"x": [1, 2, 3], "note": ["a, b", "c, d", "e, f"]}


def test_a_table_pasted_with_its_fence(write):
    assert fw.read_table(write(f"```csv\n{HEADER}{BODY}```\n")).to_pydict() == EXPECTED


def test_a_full_stop_makes_no_new_level(write):
    with pytest.raises(fw.InputError, match=r"both 'Pt\.' \(row 0\) and 'Pt'"):
        fw.solve(write(HEADER + BODY.replace("Pt", "Pt.", 1)), model="metal")


def test_names_that_are_also_units(write):
    assert fw.read_table(write("# from Jo, today\nt,m\n1,5\n2,7\n")).column_names == ["t", "m"]


def test_a_comment_inside_a_quoted_cell_is_text(write):
    table = fw.read_table(write('x,note\n1,"a\n# b"\n# c\n2,d\n'))
    assert table.to_pydict() == {"x": [1, 2], "note": ["a\n# b", "d"]}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (filled("{} °C,{},{}\n").replace("50 °C", "323 K"), r"'323 K'.* in °C.*line 3"),
        (filled("{},{} mM,{}\n").replace("1.5 mM", "1.5 MM"), "'1.5 MM'"),
        (filled("{},{}%,{}\n").replace("1.5%", "0.015"), "'0.015'"),
        (filled("{},${},{}\n").replace("$1.5", "€1.5"), "'€1.5'"),
        (filled("{} °C,{},{}\n").replace("50 °C", "hot"), "'hot'"),
        (HEADER + "n.d.,?,\n" + BODY, "'n.d.'.*line 2"),
        (HEADER + "K,M,Pt\n" + BODY, "'K'.*line 2"),
        (between("#N/A,1,Pt\n"), "missing value.*line 4"),
        (between("#DIV/0!,1,Pt\n"), "'#DIV/0!'.*line 4"),
        (between("#####,1,Pt\n"), "'#####'.*line 4"),
        ("# a\n" + HEADER + "°C,M,\n\n# b, c, d\n" + BODY + "x,1,Pt\n", r"row 4.*\(line 10"),
        (HEADER + BODY + "35", "Line 6 .* has 1 cell"),
        ("metal,temp,conc\nPt,1,2\n#Pt,2,1\nPd,3,1\n", "'#Pt' at line 3.*commented out"),
        ((HEADER + "1,2,é\n").encode() + "2,1,é\n".encode("cp1252"), "not UTF-8 text at line 3"),
        ((HEADER + "1,2,tiède\n").encode("cp850"), "code page"),
        ('temp,conc,lot\n1,1.125,"1,5"\n2,2.375,"2,5"\n', "'1.125'.*--decimal"),
    ],
)
def test_two_readings_are_not_merged(write, content, cause):
    with pytest.raises(fw.InputError, match=cause):
        fw.solve(write(content), model="temp + conc")


def test_mixed_units_may_be_levels_or_left_unused(write):
    path = write("dose,x\n1 mg,1\n1 g,2\n5 mg,4\n")
    assert len(fw.solve(path, model="C(dose)").regressors) == 3
    assert fw.solve(path, "D", model="x").to_arrow()["dose"].to_pylist() == ["1 mg", "5 mg"]


def test_files_in_different_units_are_not_merged(write):
    files = [write(HEADER + f"{unit},M,\n" + BODY, f"{k}.csv") for k, unit in enumerate("CK")]
    with pytest.raises(fw.InputError, match=r"'temp' is in K in .*1\.csv.* in C"):
        fw.solve(files, model="temp")
    assert fw.solve(files, model="conc").candidate_count == 8


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.tuples(st.integers(0, 5), st.text("ab1 ,;\t\"'#|", max_size=8)), max_size=5),
    st.sampled_from([",", ";", "\t", "   "]),
)
def test_comments_anywhere(tmp_path_factory, comments, delimiter):
    lines = [line.replace(",", delimiter) for line in (HEADER, *ROWS)]
    for position, words in comments:
        lines.insert(position, f"# {words}\n")
    path = tmp_path_factory.mktemp("comments") / "in.txt"
    path.write_text("".join(lines))
    assert fw.read_table(path).to_pydict() == EXPECTED


def workbook(path, cells, rows=None):
    book = openpyxl.Workbook()
    for row in rows or (list(EXPECTED), *zip(*EXPECTED.values(), strict=True)):
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    lists = book.create_sheet("Lists", 0)
    lists["A1"], lists.sheet_state = "yes", "veryHidden"
    book.save(path)
    return path


@pytest.mark.parametrize(
    "cells",
    [
        {"F3": "redo"},
        {"F1": "redo"},
        {"D5": "redo"},
        {"D9": "redo"},
        {"G12": "redo"},
        {"E2": "redo", "F2": 80, "E3": "by", "F3": "Jo"},
        {"A8": "redo these"},
        {"A6": "# redo"},
    ],
    ids=str,
)
def test_remarks_in_a_workbook(tmp_path, cells):
    path = workbook(tmp_path / "in.xlsx", cells)
    assert fw.read_table(path).to_pydict() == EXPECTED
    assert "redo" in notes_on(path)
    assert "Hidden: 'Lists'" in notes_on(path)


def test_a_remark_beside_a_single_column(tmp_path):
    path = workbook(tmp_path / "in.xlsx", {"B4": "redo"}, [["x"], [1], [2], [3], [4]])
    assert fw.read_table(path).to_pydict() == {"x": [1, 2, 3, 4]}


def test_a_named_remark_is_kept_but_is_no_factor(tmp_path):
    design = fw.solve(workbook(tmp_path / "in.xlsx", {"F1": "limit", "F2": 80}), model="linear")
    assert "limit" in design.to_arrow().column_names
    assert design.regressors == ("Intercept", "temp", "conc", "metal[T.Pt]")


def test_a_sheet_of_prose_is_passed_over(tmp_path):
    book = openpyxl.load_workbook(path := workbook(tmp_path / "in.xlsx", {}))
    book.create_sheet("Start", 0)["B2"] = "Fill in the next sheet."
    book.save(path)
    assert fw.read_table(path).to_pydict() == EXPECTED
    assert "Taken for remarks: 'Start'" in notes_on(path)


def test_a_hidden_sheet_can_be_asked_for(tmp_path):
    path = workbook(tmp_path / "in.xlsx", {})
    assert fw.read_table(path, sheet="Lists", header=False).to_pydict() == {"x0": ["yes"]}


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_stored_fraction_is_never_thousands(tmp_path, decimal):
    path = workbook(tmp_path / "in.xlsx", {}, [["x", "y"], [1.125, "1,5"], [2.375, "2,5"]])
    expected = {"x": [1.125, 2.375], "y": [1.5, 2.5]}
    assert fw.read_table(path, decimal=decimal).to_pydict() == expected
