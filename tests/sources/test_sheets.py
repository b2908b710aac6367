"""CSV and spreadsheet files as people save them give the clean file's result, or say why not."""

import csv
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fwdesign as fw

CLEAN = "temp °C,dose,kind\n20.5,1000,é\n30.25,2500,b\n-4,3000,é\n55.5,12000,b\n60,7,b\n"
EXPECTED = {
    "temp °C": [20.5, 30.25, -4, 55.5, 60],
    "dose": [1000, 2500, 3000, 12000, 7],
    "kind": ["é", "b", "é", "b", "b"],
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HARMLESS = {
    "clean": CLEAN.encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "western code page": CLEAN.encode("cp1252"),
    "windows": (CLEAN.replace("\n", "\r\n") + "\x1a").encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "european": EUROPEAN.encode(),
    "european thousands": EUROPEAN.replace("12000", "12.000").replace("2500", "2 500").encode(),
    "quoted thousands": CLEAN.replace("12000", '"12,000"').encode(),
    "sep line": f"sep=;\n{EUROPEAN}".encode(),
    "title": f"Trial 7, rerun\n\n{CLEAN}".encode(),
    "padded title": f"Trial 7,,\n,,\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n").encode(),
    "spaces": CLEAN.replace(",", " \u00a0, ").encode(),
    "spaces and quotes": CLEAN.replace(",b", ', "b"').encode(),
    "margins": ("," + CLEAN.replace("\n", ",\n,")).encode(),
    "unicode minus": CLEAN.replace("-4", "\u22124").encode(),
    "decomposed accent": CLEAN.replace("é", "e\u0301", 1).encode(),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.csv"


@pytest.mark.parametrize("form", HARMLESS)
def test_reads_as_the_clean_file(path, form):
    path.write_bytes(HARMLESS[form])
    assert fw.read_table(path).to_pydict() == EXPECTED


@pytest.mark.parametrize("delimiter", [",", " ", "\t", ";"])
@pytest.mark.parametrize("comment", ["", "made by numpy"])
def test_a_headerless_matrix(path, delimiter, comment):
    x = np.random.default_rng(0).normal(size=(20, 4))
    np.savetxt(path, x, delimiter=delimiter, header=comment)
    np.testing.assert_array_equal(fw.read_table(path).to_pandas(), x)
    assert "no header" in fw.solve(path).notes[-1]


def test_a_saved_index_is_no_regressor(path):
    pd.DataFrame(EXPECTED).to_csv(path)
    for given in path, fw.read_table(path):
        assert fw.solve(given).regressors == ("temp °C", "dose")


@pytest.mark.parametrize(
    ("content", "cause", "option"),
    [
        ("доза,x\n1,2\n3,1\n".encode("cp1251"), "not UTF-8 .* line 1", {"encoding": "cp1251"}),
        (b"a;b\n1.234;2\n3;4\n5;7\n", "'1.234' at row 0.*line 2.*--decimal", {"decimal": "."}),
        (b"0,1\n1.5,2.5\n3.5,1.5\n", "could be names or data", {"header": True}),
        (b",2.5,1\n1.5,2.5,3\n3.5,1.5,0\n4,1,7\n", "could be names or data", {"header": True}),
        (b"x\n1,5\n2,5\n3,5\n", "decimal marks", {"delimiter": ";"}),
    ],
)
def test_ambiguity_is_named_and_an_option_settles_it(path, content, cause, option):
    path.write_bytes(content)
    with pytest.raises(fw.InputError, match=cause):
        fw.solve(path)
    assert fw.solve(fw.read_table(path, **option)).status == "optimal"


@pytest.mark.parametrize("model", [None, "dose + `temp °C`"])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("3000", "3OOO"), r"'3OOO'.* row 2, column 'dose' \(line 4 of"),
        ("Title\n\n" + CLEAN.replace("3000", "#DIV/0!"), r"'#DIV/0!'.*line 6 of"),
        (CLEAN.replace("20.5", '"20,5"'), "'20,5'.*line 2"),
        (CLEAN.replace("3000", "NA"), r"missing value.* row 2, column 'dose' \(line 4"),
        (CLEAN.replace("3000,", ""), "Line 4 of .* has 2 cells"),
        (CLEAN.replace("3000", '"3000'), "line 4.*quotation mark"),
        (CLEAN.replace("dose", "temp °C"), "2 columns called"),
        (CLEAN.replace("dose", ""), "Column 2 of .* has no name"),
        (CLEAN + CLEAN, "not a number.*line 7"),
        ("kind,dose\na,1\nb,2\nb,5\nTotal,8\n", "'Total', is a total"),
        (CLEAN.split("\n")[0], "no rows"),
        ("\n\n", "is empty"),
        ("\0\1\2binary", "not a Parquet, .npy, .xlsx or text file"),
    ],
)
def test_faults_are_placed(path, content, cause, model):
    path.write_text(content, encoding="utf-8")
    with pytest.raises(fw.InputError, match=cause):
        fw.solve(path, model=model)


def test_a_file_past_the_limit_is_refused_unread(path, monkeypatch):
    monkeypatch.setattr("fwdesign.sources.sheets.sheet_source.MOST_BYTES", 50)
    path.write_bytes(HARMLESS["clean"])
    with pytest.raises(fw.InputError, match=r"past the limit.*Parquet"):
        fw.solve(path)


def test_several_files_are_one_table(tmp_path):
    (tmp_path / "1.csv").write_bytes(HARMLESS["european"])
    (tmp_path / "2.csv").write_text(CLEAN.replace(",7,", ",x,"), encoding="utf-8")
    with pytest.raises(fw.InputError, match=r"line 6 of .*2\.csv"):
        fw.solve(tmp_path / "*.csv")
    assert fw.solve(tmp_path / "*.csv", columns=["temp °C"]).candidate_count == 10


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "in.xlsx"
    for row in (
        ["Trial 7"],
        [],
        *([None, *row] for row in (EXPECTED, *zip(*EXPECTED.values(), strict=True))),
    ):
        book.active.append(row)
    book.active["C5"] = " 2500"
    book.create_sheet("blank")
    book.save(path)
    assert fw.read_table(path).to_pydict() == EXPECTED
    book.active["C6"] = "about 3000"
    book["blank"]["A1"] = "notes"
    book.save(path)
    with pytest.raises(fw.InputError, match="several sheets: 'Sheet', 'blank'"):
        fw.solve(path)
    with pytest.raises(fw.InputError, match=r"'about 3000'.* row 2"):
        fw.solve(fw.read_table(path, sheet="Sheet"))
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(fw.InputError, match="damaged"):
        fw.solve(path)


def test_labels_stay_text_in_a_csv_and_come_back(path):
    labels = ["=1+1", "@x", "-y", "'=z", 'é, "q"']
    design = fw.solve({"=name": labels, "x": [-1.5] * 5}, model="0 + x:`=name`")
    design.save(path)
    rows = list(csv.reader(path.read_text("utf-8-sig").splitlines()))
    assert [row[2] for row in rows] == ["'=name", "'=1+1", "'@x", "'-y", "''=z", 'é, "q"']
    assert rows[1][3] == "-1.5"
    assert fw.read_table(path).to_pydict() == design.to_arrow().to_pydict()
    with pytest.raises(fw.InputError, match="only a table"):
        fw.load(path)


@pytest.mark.parametrize("label", ["東京", "温度", "サンプル", "閥箆表ズゥシジ", "はい"])
def test_shift_jis_is_not_taken_for_western_text(path, label):
    path.write_bytes(f"x,label\n1,{label}\n2,b\n".encode("cp932"))
    with pytest.raises(fw.InputError, match=r"not UTF-8 text at line 2.*cp932"):
        fw.read_table(path)
    assert fw.read_table(path, encoding="cp932")["label"].to_pylist() == [label, "b"]


@pytest.mark.parametrize("label", ["“A”—“B”", "„Ä“…", "Žižek", "d\u2019œuvre", "“so…”—no", "5 ‰"])
def test_western_punctuation_is_not_taken_for_shift_jis(path, label):
    path.write_bytes(f"x,label\n1,{label}\n2,b\n".encode("cp1252"))
    assert fw.read_table(path)["label"].to_pylist() == [label, "b"]
