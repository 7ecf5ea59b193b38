"""CSV as MATLAB, NumPy, pandas and spreadsheets write it."""

import numpy as np
import pandas as pd
import pytest
from samples import clean

from pilottrack import models

Y = clean()["y"] * [1, -1, 1j]
REAL = Y.real
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def text(values, separator=",", spell=str):
    return "\n".join(separator.join(map(spell, row)) for row in values.tolist()) + "\n"


def loaded(tmp_path, content, encoding="utf-8"):
    (tmp_path / "a.csv").write_bytes(content.encode(encoding))
    return models.load(tmp_path / "a.csv")


def parts(*headings):
    return ",".join(x.format(m) for m in (1, 2, 3) for x in headings) + "\n" + text(Y.view(float))


COMPLEX = {
    "matlab": text(Y, spell=lambda x: f"{x.real}{x.imag:+}i"),
    "shown": text(Y, "   ", lambda x: f"{x.real} {'-+'[x.imag > 0]} {abs(x.imag)}i"),
    "numpy": "# y\n" + text(Y, " ", lambda x: f" ({x.real:.18e}{x.imag:+.18e}j)"),
    "pandas": pd.DataFrame(Y).to_csv(),
    "no index": pd.DataFrame(Y).to_csv(index=False),
    "decimal commas": text(Y, ";", lambda x: f"{x.real}{x.imag:+}i".replace(".", ",")),
    "suffixes": parts("y{}_re", "y{}_im"),
    "bare parts": parts("Real {}", "Imag {}"),
    "I and Q": parts("I{}", "Q{}"),
    "long": models.make_dataset(y=Y).to_dataframe().sample(frac=1, random_state=0).to_csv(),
}
PLAIN = {
    "tabs": text(REAL, "\t").replace("\n", "\r\n"),
    "quoted commas": text(REAL, ",", lambda x: f'"{x}"'.replace(".", ",")),
    "title": "sep=;\nMessung 3;;\n\nNord;Süd;West\nV;V;V\n" + text(REAL, ";") + ";;\n;;\n",
    "trailing": text(REAL).replace("\n", ",\n\n"),
    "dated": pd.DataFrame(REAL, pd.date_range("2024", periods=5), [*"uvw"]).to_csv(),
    "shuffled": "Y_3,Y_1,Y_2\n" + text(REAL[:, [2, 0, 1]]),
    "timed": "time,a1,a2,a3\n" + text(np.c_[np.arange(5) / 1000, REAL]),
}


@pytest.mark.parametrize("kind", [*COMPLEX, *PLAIN])
def test_a_table_of_pilots(tmp_path, kind):
    data = loaded(tmp_path, (COMPLEX | PLAIN)[kind])
    np.testing.assert_array_equal(data.y.values, Y if kind in COMPLEX else REAL, strict=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_any_encoding(tmp_path, encoding):
    np.testing.assert_array_equal(loaded(tmp_path, PLAIN["title"], encoding).y, REAL)


def test_headings_name_variables_and_a_slot_without_a_row_is_missing(tmp_path):
    rows = np.c_[np.arange(1, 6), REAL, clean()["q"]][[0, 1, 3, 4]]
    data = loaded(tmp_path, "Slot,y_1,y_2,y_3,Q_1,Q_2\n" + text(rows))
    for name, expected in (("y", REAL.copy()), ("q", clean()["q"].astype(float))):
        expected[2] = np.nan
        np.testing.assert_array_equal(data[name], expected)


def test_a_row_of_empty_cells_is_a_missing_slot_and_that_is_said(tmp_path):
    with pytest.warns(UserWarning, match="Line 2 has only empty cells"):
        assert loaded(tmp_path, "1.5,2\n,\n3,4\n").y.isnull().sum("antenna").values[1] == 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1.5,2\n3,4,5\n6,7\n", "Line 2 has 3 cells"),
        ("#DIV/0!,2.5,1\n3,4,5\n", "Line 1, column 1"),
        ("1.5,2\n(3.5),4\n", "Line 2, column 1"),
        ("1,5;2\n1.000;4\n", "one decimal mark"),
        ("slot,y\n1,0.5\n1,0.25\n", "same slot"),
        ("slots = 1000\n", "no table"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, content, cause):
    with pytest.raises(models.InputError, match=cause):
        loaded(tmp_path, content)
