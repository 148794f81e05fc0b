"""A table is either read correctly, however it was saved, or rejected."""

import numpy as np
import pytest
from helpers import inline, refusal, write

TABLE = """\
time,pos,left a,left b,right
0,1.5,1.25,,-0.5
1,1.75,NaN,2.5,NA
2,2,,,
3,2.25,2.125,2.75,1e-1
"""


LEFT = [[1.25, np.nan], [np.nan, 2.5], [np.nan, np.nan], [2.125, 2.75]]


def scenario(states=("pos", "vel")):
    return {
        "plant": {"states": states, "A": [[1, 1], [0, 1]], "Q": 0.1, "x0": [1, 0], "P0": 1, "recording": "t.csv"},
        "sensor": {"R": 0.5},
        "nodes": [{"H": [[1, 0], [1, 0]], "columns": ["left a", "left b"]}, {"H": [0, 1], "columns": "right"}],
        "network": {"topology": "full"},
    }


SAVED = {
    "plain": TABLE,
    "semicolons and decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "tabs": TABLE.replace(",", "\t"),
    "spaces": "time pos left_a left_b right\n 0 1.5   1.25 NA -0.5\n1 1.75 NA 2.5 NA\n"
    "2 2 NA NA NA\n3 2.25 2.125 2.75 .1",
    "comments, and an error in a column that is not used": TABLE.replace("\n1,", "\n# paused, then\n#VALUE!,"),
    "a title": "Test drive, right lane, 3 May\n\n" + TABLE,
    "empty rows": TABLE.replace("\n2,", "\n\n,,,,\n2,") + "\n,,,,\n",
    "other names": TABLE.replace("pos,left a,left b,right", ' POS ,"Left  A",LEFT_B,Right'),
    "a Unicode minus, CRLF and a mark": "\ufeff" + TABLE.replace("-0", "−0").replace("\n", "\r\n"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_means_the_same_however_it_was_saved(form):
    write("t.csv", SAVED[form])
    result = inline(scenario())
    np.testing.assert_array_equal(result.readings["1"][0], LEFT)
    np.testing.assert_array_equal(result.readings["2"].ravel(), [-0.5, np.nan, np.nan, 0.1])
    np.testing.assert_array_equal(result.truth[0].T, [[1.5, 1.75, 2, 2.25], [np.nan] * 4])
    assert result.summary["mse"] == pytest.approx(((result.estimates - result.truth[:, :, None])[..., 0] ** 2).mean())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (TABLE.replace("1.75", "1,75"), "t.csv:3: has 6 values under 5 names; decimal commas need semicolons"),
        (TABLE.replace(",", ";").replace("2.5", "2,5"), "t.csv:3: mixes decimal points (line 2) and commas (line 3)"),
        (TABLE.replace("2.5", '"2,500"'), "t.csv:3: '2,500' may have a decimal comma or a thousands separator"),
        (TABLE.replace("2.5", "high"), "t.csv:3: 'high' in the column 'left b' is not a finite number"),
        (TABLE.replace("2.5", "inf"), "t.csv:3: 'inf' in the column 'left b' is not a finite number"),
        (TABLE.replace("right", "rigt"), "t.csv:1: has no column 'right'; did you mean 'rigt'?"),
        (TABLE.replace("time", "right"), "t.csv:1: has 2 columns named 'right'"),
        (SAVED["spaces"].replace("2 2 NA", "2 2"), "t.csv:4: has 4 values under 5 names"),
        (TABLE + "end of log", "t.csv:6: 'end of log' is not a row of the table"),
        (TABLE.partition("\n")[0], "has no rows"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(text, expected):
    write("t.csv", text)
    assert expected in refusal(scenario())


def test_a_row_of_empty_cells_is_a_step_if_all_columns_are_readings():
    write("t.csv", "left a,left b,right\n1,2,3\n,,\n4,5,6\n")
    np.testing.assert_array_equal(inline(scenario()).readings["2"].ravel(), [3, np.nan, 6])
