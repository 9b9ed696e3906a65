"""One table, saved as people save it, is read as one table. What is ambiguous is named."""

import datetime
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook

import cadlag as cl

CLEAN = """\
id,entered,time,event,site,dose
1,2020-01-13,1.5,1,Köln,1200.5
2,2020-02-01,2.5,0,Köln,3
3,2020-02-03,3.5,1,Besançon,0.25
4,2020-03-04,5.5,1,Besançon,15000
"""
TRUTH = pd.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "entered": np.array(["2020-01-13", "2020-02-01", "2020-02-03", "2020-03-04"], "M8[us]"),
        "time": [1.5, 2.5, 3.5, 5.5],
        "event": [1, 0, 1, 1],
        "site": ["Köln", "Köln", "Besançon", "Besançon"],
        "dose": [1200.5, 3, 0.25, 15000],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, **options):
    return cl.read_table(io.BytesIO(content if isinstance(content, bytes) else content.encode()), **options)


def with_dates(pattern):
    return TRUTH.assign(entered=TRUTH["entered"].dt.strftime(pattern)).to_csv(index=False)


def workbook(**sheets):
    book, file = Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


ROWS = [list(TRUTH), *TRUTH.to_numpy().tolist()]
FORMS = {
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "one stray byte": CLEAN.encode().replace("ö".encode(), b"\xf6", 1),
    "separate accents": CLEAN.replace("ö", "o\u0308"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old line ends": CLEAN.replace("\n", "\r"),
    "tabs in utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200,5", "1.200,5").replace("15000", "15.000"),
    "thousands spaces": GERMAN.replace("1200,5", "1\u00a0200,5").replace("15000", "15\u202f000"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"').replace("15000", '"15,000"'),
    "quoted decimal commas": TRUTH.to_csv(index=False, decimal=","),
    "separator line": "sep=;\n" + GERMAN,
    "titles with commas": "Studie 7, Export\nStand: Mai, 2024\n\n" + GERMAN,
    "details of the export": "Exported,2024-05-01\nRows,4\n\n" + CLEAN,
    "groups above the names": "patient,patient,outcome,outcome,other,other\n" + CLEAN,
    "empty rows and columns": ",,\n" + CLEAN.replace("\n", ",,\n  \n,,,,,\n"),
    "header case and spaces": CLEAN.replace("time,event", " Time , EVENT\u00a0"),
    "wide digits": CLEAN.replace("3.5", "３．５"),
    **{pattern: with_dates(pattern) for pattern in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y")},
    "SAS dates": with_dates("%d%b%Y:00:00:00").upper().replace("KÖLN", "Köln").replace("BESANÇON", "Besançon"),
    "dates with a zone": with_dates("%Y-%m-%dT02:00:00+02:00"),
    "dates with a clock": with_dates("%m/%d/%Y 12:00 AM"),
    "workbook": workbook(data=ROWS),
    "workbook with notes": workbook(notes=[["Read me"]], data=[[None, "Title"], [], *([None, *row] for row in ROWS)]),
    "workbook of text": workbook(data=[line.split(";") for line in GERMAN.splitlines()]),
    "parquet": TRUTH.rename(columns=str.title).set_index("Id").to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(form):
    pd.testing.assert_frame_equal(read(FORMS[form]), TRUTH)


@given(
    st.lists(st.tuples(st.floats(0, 1e7), st.dates(datetime.date(1900, 1, 1)), st.text('ab;,"| é')), min_size=1),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (",", ","), (";", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-16", "utf-8-sig"]),
)
def test_any_table_comes_back(rows, signs, encoding):
    table = pd.DataFrame([(0.25, datetime.date(2020, 1, 1), ""), *rows], columns=["time", "date", "note"])
    table["note"] = "x" + table["note"] + "x"
    found = read(table.to_csv(index=False, sep=signs[0], decimal=signs[1]).encode(encoding))
    assert found.assign(date=found["date"].dt.date).to_dict("list") == table.to_dict("list")


AMBIGUOUS = {
    "day and month": (
        "a,b\n1,01/02/2024\n2,03/04/2024\n",
        r"'01/02/2024' in cell B2 .* 01 February 2024 with dayfirst=True, and 02 January 2024",
        {"dayfirst": True},
        [pd.Timestamp("2024-02-01"), pd.Timestamp("2024-04-03")],
    ),
    "both orders": (
        "a,b\n1,13/02/2024\n2,02/14/2024\n",
        r"day first, as '13/02/2024' in cell B2.*month first, as '02/14/2024' in cell B3",
        {"replace": {"02/14/2024": datetime.date(2024, 2, 14)}},
        [pd.Timestamp("2024-02-13"), pd.Timestamp("2024-02-14")],
    ),
    "point": ("a;b\n1;1.234\n2;567\n", r"'1.234' in cell B2 .* 1234 with decimal=','", {"decimal": ","}, [1234, 567]),
    "comma": ('a,b\n1,"1,234"\n2,5\n', r"'1,234' in cell B2 .*decimal='\.'", {"decimal": "."}, [1234, 5]),
    "code page": (
        "a,b\n1,Москва\n".encode("cp1251"),
        "line 2 .*'Москва' in 'cp1251'",
        {"encoding": "cp1251"},
        ["Москва"],
    ),
    "Polish": ("a,b\n1,Wrocław\n".encode("cp1250"), "'Wrocław' in 'cp1250'", {"encoding": "cp1250"}, ["Wrocław"]),
    "Japanese": ("a,b\n1,東京都\n".encode("cp932"), "'東京都' in 'cp932'", {"encoding": "cp932"}, ["東京都"]),
    "no header": ("1,5\n2,6\n", r"no header: row 1 .*header=\[", {"header": ["a", "b"]}, [5, 6]),
    "no header, one word": ("1,5\n2,6\nx,y\n3,7\n", "no header", {"header": ["a", "b"], "skip": [3]}, [5, 6, 7]),
    "repeated name": ("b,b\n1,5\n", "2 columns named 'b'", {"header": ["a", "b"], "skip": [1]}, [5]),
    "units": ("a,b\n,mg\n1,5\n2,6\n", r"cell B2 .* units.*skip=\[2\]", {"skip": [2]}, [5, 6]),
    "one unit": ("a,b,c\n,,(mg)\n1,5,1\n2,6,1\n", r"units.*skip=\[2\]", {"skip": [2]}, [5, 6]),
    "totals": ("a,b\n1,5\n2,6\nTotal,11\n", r"cell A4 .* totals.*skip=\[4\]", {"skip": [4]}, [5, 6]),
    "bare totals": ("a,b\n1,5\n2,6\n3,1\n,12\n", r"totals.*skip=\[\]", {"skip": []}, [5, 6, 1, 12]),
    "note": ("a,b\n1,5\n2,6\n\nSource: ward 3\n", r"a note.*skip=\[5\]", {"skip": [5]}, [5, 6]),
    "two sheets": (workbook(x=[["a", "b"], [1, 5]], y=[["a", "b"], [1, 6]]), "sheet='x'", {"sheet": "y"}, [6]),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_what_is_ambiguous_is_named_with_the_argument_that_settles_it(name):
    content, words, options, column = AMBIGUOUS[name]
    with pytest.raises(cl.DataError, match=words):
        read(content)
    assert read(content, **options)["b"].tolist() == column


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        (" \n,,\n", "is empty"),
        ("time,event\n", "no rows below"),
        ("time,event\n1,5,1\n2,5,0\n", "Row 2 .* more cells than the header"),
        ('time,note\n1,"open\n2,x\n', "quotation mark in row 2 .* never closed"),
        ('time,note\n1,"5 ft\n2,x\n3,6 ft"\n4,y\n', "quotation mark in row 2 .* takes in the rows below"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\x01\x02", "not a table"),
        ('[{"time": 1}]', "not a table"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"PAR1 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Save it .*as xlsx"),
    ],
)
def test_a_broken_file_is_refused(content, words):
    with pytest.raises(cl.DataError, match=words):
        read(content)


def test_a_cell_is_settled_by_the_rest_of_its_file():
    table = read("a;b;c;d\n01/02/2024;25/02/2024;1.234;0,5\n")
    assert table.iloc[0].tolist() == [pd.Timestamp("2024-02-01"), pd.Timestamp("2024-02-25"), 1234, 0.5]


def test_a_cell_that_does_not_fit_stays_text_until_it_is_used(tmp_path):
    (path := tmp_path / "trial.csv").write_text("Title\n\n" + CLEAN.replace("3.5", ">3.5"), encoding="utf-8")
    table = cl.read_table(path)
    assert table["time"].tolist() == [1.5, 2.5, ">3.5", 5.5]
    assert len(cl.EventHistory.from_frame(table, time="dose")) == 4
    with pytest.raises(cl.DataError, match=r"'>3.5', cell C6 of trial.csv.*replace=.*censoring_mark='>'"):
        cl.EventHistory.from_frame(table[table["id"] > 1].reset_index())
    pd.testing.assert_frame_equal(cl.read_table(path, replace={">3.5": 3.5}), TRUTH)


def test_words_that_are_values_and_words_that_are_not():
    table = read(
        "died,smokes,sex,drug,age,code,long,stay\n"
        "Yes,TRUE,F,None,61,01,12345678901234567,3 days\n"
        "no,,F,A,.,001,12345678901234568,36:00:00\n"
        "NO,false,F,NA,-99,1,1,2 weeks\n",
        replace={"Age": {-99: None}},
    )
    found = {name: [None if pd.isna(x) else x for x in column] for name, column in table.items()}
    assert found == {
        "died": [True, False, False],
        "smokes": [True, None, False],
        "sex": ["F", "F", "F"],
        "drug": ["None", "A", None],
        "age": [61, None, None],
        "code": ["01", "001", "1"],
        "long": ["12345678901234567", "12345678901234568", "1"],
        "stay": [pd.Timedelta(days=x) for x in (3, 1.5, 14)],
    }


def test_narrow_tables():
    assert read("time\n1,5\n2,25\n")["time"].tolist() == [1.5, 2.25]
    assert read("follow up\n6\n7+\n")["follow up"].tolist() == [6, "7+"]
    assert read("Study,ABC\nRows,2\n\ntime,event\n1,1\n2,0\n").to_dict("list") == {"time": [1, 2], "event": [1, 0]}
    assert read("T,t\n1,2\n").columns.tolist() == ["T", "t"]


def test_row_names_from_r_and_pandas():
    assert read('"time" "event"\n"1" 5 1\n"2" 7 0\n')["time"].tolist() == [5, 7]
    assert read(",time,event\n0,5,1\n1,7,0\n").columns.tolist() == ["column 1", "time", "event"]


def test_durations_in_a_workbook():
    content = workbook(data=[["time", "event"], [datetime.timedelta(hours=36), True], [datetime.time(6), False]])
    assert read(content).to_dict("list") == {"time": [pd.Timedelta("36h"), pd.Timedelta("6h")], "event": [1, 0]}


def test_wrong_names_suggest_the_nearest(tmp_path):
    (tmp_path / "trial.xlsx").write_bytes(workbook(patients=ROWS))
    with pytest.raises(FileNotFoundError, match=r"Did you mean 'trial\.xlsx'"):
        cl.read_table(tmp_path / "trail.xlsx")
    with pytest.raises(cl.DataError, match="Did you mean 'patients'"):
        cl.read_table(tmp_path / "trial.xlsx", sheet="Patient")
    with pytest.raises(cl.DataError, match="Did you mean 'dose'"):
        cl.read_table(tmp_path / "trial.xlsx", replace={"dosis": {3: 4}})


def parquet(**columns):
    return pd.DataFrame(columns).to_parquet()


@pytest.mark.parametrize("key", [999, "999", 999.0])
@pytest.mark.parametrize("content", ["a,age\n1,999.00\n2,50.5", "a;age\n1;999,0\n2;50,5", parquet(age=[999, 50.5])])
def test_a_number_is_replaced_however_it_is_written(content, key):
    np.testing.assert_array_equal(read(content, replace={key: None})["age"], [np.nan, 50.5])


def test_two_columns_cannot_have_opposite_orders_of_dates():
    content = "in,out\n13/01/2020,02/03/2020\n01/02/2020,03/25/2020"
    with pytest.raises(cl.DataError, match=r"day first, as '13/01/2020' in cell A2.*'03/25/2020' in cell B3"):
        read(content)
    assert list(read(content, text=["OUT"])["out"]) == ["02/03/2020", "03/25/2020"]


def test_labels_that_look_like_numbers_stay_labels():
    assert list(read("id,time\n1.1,1.1\n1.10,1.10").to_numpy().ravel()) == ["1.1", 1.1, "1.10", 1.1]
    assert read("zip,land,x\n01067,NA,1\n10115,,2", text=["zip", "land"]).loc[0].tolist() == ["01067", "NA", 1]
    stored = read(parquet(zip=["01067", "10115"], land=["NA", "EU"], time=["1.5", "NA"]))
    assert stored.loc[0].tolist() == ["01067", "NA", 1.5]
    assert stored["time"].isna().tolist() == [False, True]


def test_one_bad_duration_is_blamed_alone():
    with pytest.raises(cl.DataError, match=r"not a duration in row 2 \('1 year 2 months', cell A4"):
        cl.EventHistory.from_frame(read("time,event\n6 months,1\n2 years,0\n1 year 2 months,1"))


def test_labels_stay_labels_and_the_first_subject_stays_a_row():
    def read(text):
        return cl.read_table(io.BytesIO(text.encode()), skip=[])

    assert read("id,n\n01,2\n1,3\n1,4\n01,4\n1,5\n01,5\n")["id"].nunique() == 2
    assert read("id,n\n1E2,2\n10E1,3\n")["id"].nunique() == 2
    assert read("id,tissue,time\n1,T,3\n2,N,4\n3,T,5\n")["tissue"].tolist() == ["T", "N", "T"]
    indexed = read(",time,event,arm\nP1,unknown,dead,A\nP2,3,dead,A\nP3,4,alive,B\nP4,5,dead,B\n")
    assert (list(indexed.columns[1:]), len(indexed)) == (["time", "event", "arm"], 4)
    damaged = bytearray(gzip.compress(CLEAN.encode()))
    damaged[10] = 0xFF
    with pytest.raises(cl.DataError, match="damaged gzip"):
        cl.read_table(io.BytesIO(damaged))
