"""A workbook goes to the lab, and comes back as people leave it. openpyxl plays their part."""

import datetime as dt
from decimal import Decimal
from importlib.metadata import version

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from packaging.version import Version

import fwdesign as fw
from fwdesign.reports import workbook

GRID = fw.grid(temp=np.linspace(20, 80, 7), metal=["Pt", "Pd"], where="temp < 75 or metal == 'Pt'")
MODEL = {"criterion": "D", "model": "temp * metal"}


@pytest.fixture(scope="module")
def plan():
    return fw.exact(GRID, 8, **MODEL)


def facts_in(path):
    facts = {}
    for name, fact in openpyxl.load_workbook(path)["About"].values:
        facts.setdefault(name, []).append(fact)
    return facts


def test_the_runs_are_in_order_beside_an_empty_response(tmp_path, plan):
    plan.save(tmp_path / "runs.xlsx")
    book = openpyxl.load_workbook(tmp_path / "runs.xlsx")
    header, *rows = book["Runs"].values
    assert (book.sheetnames, header) == (["Runs", "About"], (*plan.to_pandas(), "response"))
    assert rows == [(*run.values(), None) for run in plan.to_arrow().to_pylist()]
    assert fw.read_table(tmp_path / "runs.xlsx")["response"].null_count == 8
    with pytest.raises(fw.InputError, match="holds only a table"):
        fw.load(tmp_path / "runs.xlsx")


def test_the_second_sheet_states_the_problem(tmp_path):
    limits = [fw.Total("temp", at_most=300), fw.Count("temp", at_most=2)]
    plan = fw.exact(GRID, 6, subject_to=limits, existing=[0, 1], **MODEL)
    plan.save(tmp_path / "plan.parquet")
    fw.load(tmp_path / "plan.parquet").save(tmp_path / "runs.xlsx")
    facts = facts_in(tmp_path / "runs.xlsx")
    assert (facts["model"], facts["criterion"]) == (["temp * metal"], ["D"])
    assert facts["where"] == ["temp < 75 or metal == 'Pt'"]
    assert facts["subject to"] == [repr(limit) for limit in limits]
    assert len(facts["limit"]) == len(plan.limits) == 8
    assert 0 <= plan.efficiency_bound - facts["efficiency bound"][0] < 1e-4
    assert facts["existing runs"][0].startswith("2,")


def written(path, column):
    """The cells of a column that no model uses, in the order of the input."""
    table = pa.table({"x": np.arange(len(column)) + 1.0, "=c": column, "response": column})
    fw.exact(table, len(table), model="0 + x", replicates=False).save(path)
    header, *rows = openpyxl.load_workbook(path)["Runs"].rows
    assert [cell.value for cell in header[3:]] == ["=c", "response", "response_new"]
    assert {cell.data_type for cell in header} == {"s"}
    return [row[3] for row in sorted(rows, key=lambda row: row[1].value)]


def test_text_stays_text(tmp_path):
    texts = ["=1+1", "{=A1}", "007", "1E5", "1/2", "TRUE", "#N/A", "'=a", "<r>&</r>", "http://a.b"]
    cells = written(tmp_path / "runs.xlsx", texts)
    assert [cell.value for cell in cells] == texts
    assert {(c.data_type, c.number_format, c.hyperlink) for c in cells} == {("s", "@", None)}


@pytest.mark.skipif(
    Version(version("python-calamine")) < Version("0.5.4"), reason="It leaves them as _x0000_."
)
def test_control_characters_come_back(tmp_path):
    texts = ["a\x00b", "a\x1bb", "a\rb", "_x0041_", "\U0001f600" * 16_383]
    written(tmp_path / "runs.xlsx", texts)
    assert fw.read_table(tmp_path / "runs.xlsx").sort_by("row")["=c"].to_pylist() == texts


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ([10**15 - 1, 10**15 + 1, None], [10**15 - 1, "1000000000000001", None]),
        ([np.nan, -np.inf, 5e-324, 0.25], [None, "-inf", "5e-324", 0.25]),
        (pa.array([0.1], pa.float32()), [0.1]),
        ([Decimal("1.10"), Decimal("12345678901234.56")], [1.1, "12345678901234.56"]),
        ([dt.date(2024, 1, 2), dt.date(1899, 1, 2)], [dt.datetime(2024, 1, 2), "1899-01-02"]),
        ([dt.datetime(2024, 1, 2, tzinfo=dt.UTC)], ["2024-01-02 00:00:00+00:00"]),
        ([dt.datetime(2024, 1, 2, microsecond=5)], ["2024-01-02 00:00:00.000005"]),
        ([True, False], [True, False]),
        ([[1, 2]], ["[1, 2]"]),
    ],
)
def test_what_excel_would_alter_is_written_as_text(tmp_path, column, expected):
    assert [cell.value for cell in written(tmp_path / "runs.xlsx", column)] == expected


def test_past_excels_limits_nothing_is_written(tmp_path, plan, monkeypatch):
    (path := tmp_path / "runs.xlsx").write_text("kept")
    with pytest.raises(fw.InputError, match="column '=c' has 32,768 characters, past Excel's"):
        written(path, ["\U0001f600" * 16_384])
    with pytest.raises(fw.InputError, match="the code of a character"):
        written(path, ["_x0041_x0042_"])
    monkeypatch.setattr(workbook, "MOST_ROWS", 7)
    with pytest.raises(fw.InputError, match="8 rows are past Excel's limit of 7"):
        plan.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["kept"]


def test_other_results(tmp_path):
    x = np.random.default_rng(0).normal(size=(50, 2))
    kept = fw.prune(x, "D", output=tmp_path / "kept.xlsx")
    assert fw.read_table(tmp_path / "kept.xlsx")["row"].to_pylist() == kept.tolist()
    (body := fw.enclosing_ball(x)).save(tmp_path / "ball.xlsx")
    assert fw.read_table(tmp_path / "ball.xlsx")["row"].to_pylist() == body.core_set.tolist()


def sort(book):
    sheet = book["Runs"]
    rows = sorted(list(sheet.values)[1:], key=lambda row: row[2:4])
    for k, row in enumerate(rows, start=2):
        for j, value in enumerate(row, start=1):
            sheet.cell(k, j).value = value


def add_columns(book):
    sheet = book["Runs"]
    sheet.insert_cols(1)
    sheet.insert_cols(5)
    sheet["A1"], sheet["E1"], sheet["H1"], sheet["H3"] = "day", "weight", "notes", "cloudy; redo?"
    for k in range(2, 10):
        sheet.cell(k, 1, dt.date(2025, 1, k))
        sheet.cell(k, 5, 10.5 + k)


def add_sheets(book):
    book["Runs"].title, book["About"].title = "week 3", "Runs"
    book.move_sheet("Runs", -1)
    other = book.create_sheet("analysis", 0)
    for row in ("run", "row", "response"), (1, 4, 2.5), (2, 0, 3.5):
        other.append(row)


def copy_the_sheet(book):
    book.copy_worksheet(book["Runs"])


def leave_notes(book):
    sheet = book["Runs"]
    sheet.insert_rows(1, 2)
    sheet.insert_rows(7)
    sheet["A1"], sheet["A7"], sheet["H5"] = "Trial 7, second floor", "Tuesday", "ask about this"
    sheet["C13"], sheet["D15"], sheet["E15"] = "run 3 was slow", "Mean", 4.5
    sheet["E4"], sheet["A16"] = "see notebook", "Total"


def delete_our_columns(book):
    book["Runs"].delete_cols(1, 2)
    book["Runs"]["C1"] = "yield"
    book.create_sheet("stock").append(["metal", "grams"])


def delete_the_second_sheet(book):
    del book["About"]
    book.create_sheet("stock").append(["metal", "grams"])


def filled_in(path, plan, *edits):
    plan.save(path)
    book = openpyxl.load_workbook(path)
    sheet = book["Runs"]
    for k in range(2, sheet.max_row + 1):
        sheet.cell(k, sheet.max_column, k / 4)
    for edit in edits:
        edit(book)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "edits",
    [
        [sort, add_columns, add_sheets],
        [copy_the_sheet],
        [leave_notes],
        [leave_notes, add_sheets],
        [delete_our_columns],
        [delete_the_second_sheet],
    ],
    ids=lambda edits: edits[0].__name__,
)
def test_a_workbook_comes_back(tmp_path, plan, edits):
    path = filled_in(tmp_path / "runs.xlsx", plan, *edits)
    verdict = fw.evaluate(path, GRID, **MODEL)
    assert (verdict.runs, verdict.value) == (8, pytest.approx(plan.value, rel=1e-12))
    if leave_notes in edits:
        assert "'run 3 was slow', 'Mean 4.5'" in " ".join(verdict.optimum.notes)


def test_two_run_sheets_need_a_choice(command, plan):
    def second_round(book):
        book.copy_worksheet(book["Runs"]).delete_rows(2)

    filled_in("runs.xlsx", plan, second_round)
    words = ["evaluate", "--grid=temp=20:80:7", "--model=linear", "--design=runs.xlsx"]
    assert "'Runs', 'Runs Copy'. Choose one" in command(*words).stderr
    assert "A design of 7 runs" in command(*words, "--runs-sheet", "Runs Copy").stdout


def test_candidates_are_not_taken_from_the_run_sheet(tmp_path, plan):
    path = filled_in(tmp_path / "runs.xlsx", plan, add_sheets)
    with pytest.raises(fw.InputError, match="several sheets"):
        fw.solve(path, model="temp")


@pytest.mark.parametrize(
    ("cell", "typed", "message"),
    [
        ("C2", "inf", "infinity at row 0, column 'temp'"),
        ("C2", None, r"sheet row 2 of .*\. Fill it in, or delete the row\.$"),
        ("C1", "TEMP", "Did you mean 'TEMP'"),
    ],
)
def test_a_spoilt_cell_is_named(tmp_path, plan, cell, typed, message):
    def spoil(book):
        book["Runs"][cell] = typed

    path = filled_in(tmp_path / "runs.xlsx", plan, spoil, delete_the_second_sheet)
    with pytest.raises(fw.InputError, match=message):
        fw.evaluate(path, GRID, missing="skip", **MODEL)


def test_the_second_sheet_states_a_space_that_was_searched(tmp_path):
    space = fw.grid(a=fw.between(0, 1), b=fw.between(0, 2), where="a + b <= 2")
    fw.solve(space, "D", model="linear").save(tmp_path / "design.xlsx")
    facts = facts_in(tmp_path / "design.xlsx")
    assert facts["factor"] == ["a: from 0 to 1", "b: from 0 to 2"]
    assert facts["where"] == ["a + b <= 2"]
