"""A matrix as consoles and journals print it gives the clean one, under its real names."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest

from gsics_jax import data

NAMES = ["sleep", "mood", "energy", "focus"]
CLEAN = np.array([[1, 0.33, 0.21, -0.13], [0.33, 1, 0.63, -0.19], [0.21, 0.63, 1, -0.48], [-0.13, -0.19, -0.48, 1]])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "matrix").write_text(content, "utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return data.read_matrix(tmp_path / "matrix", **options), "\n".join(str(one.message) for one in caught)

    return read


def check(frame, names=NAMES):
    pd.testing.assert_frame_equal(frame, pd.DataFrame(CLEAN, names, names))


PRINTED = {
    "R, lower": """
        sleep  mood energy focus
sleep    1.00
mood     0.33  1.00
energy   0.21  0.63   1.00
focus   -0.13 -0.19  -0.48  1.00""",
    "R, with NA": """
> round(r, 2)
       sleep mood energy focus
sleep      1 0.33   0.21 -0.13
mood      NA 1.00   0.63 -0.19
energy    NA   NA   1.00 -0.48
focus     NA   NA     NA  1.00""",
    "R, as.dist": """
       sleep  mood energy
mood    0.33
energy  0.21  0.63
focus  -0.13 -0.19  -0.48""",
    "as.dist, saved": ",sleep,mood,energy\nmood,0.33\nenergy,0.21,0.63\nfocus,-0.13,-0.19,-0.48",
    "psych, short names": """
       slep  mood  enrg  focs
sleep   1.00
mood    0.33  1.00
energy  0.21  0.63  1.00
focus  -0.13 -0.19 -0.48  1.00""",
    "R, in blocks": """
       sleep  mood
sleep   1.00
mood    0.33  1.00
energy  0.21  0.63
focus  -0.13 -0.19
       energy focus
sleep
mood
energy   1.00
focus   -0.48  1.00""",
    "R, whole in blocks": """
       sleep  mood energy
sleep   1.00  0.33   0.21
mood    0.33  1.00   0.63
energy  0.21  0.63   1.00
focus  -0.13 -0.19  -0.48
       focus
sleep  -0.13
mood   -0.19
energy -0.48
focus   1.00""",
    "write.table": '"sleep"\t"mood"\t"energy"\t"focus"\n"sleep"\t1\n"mood"\t.33\t1\n"energy"\t.21\t.63\t1\n'
    '"focus"\t-.13\t-.19\t-.48\t1',
    "no header": "sleep 1\nmood .33 1\nenergy .21 .63 1\nfocus -.13 -.19 -.48 1",
    "SPSS, triangle": """
                 Correlation Matrix
              sleep     mood   energy    focus
sleep        1,0000
mood          ,3300   1,0000
energy        ,2100    ,6300   1,0000
focus        -,1300   -,1900   -,4800   1,0000
N of Cases =        40,0""",
    "SPSS, factor analysis": """
Correlation Matrix
\t\tsleep\tmood\tenergy\tfocus
Correlation\tsleep\t1.000\t.330\t.210\t-.130
\tmood\t.330\t1.000\t.630\t-.190
\tenergy\t.210\t.630\t1.000\t-.480
\tfocus\t-.130\t-.190\t-.480\t1.000
Sig. (1-tailed)\tsleep\t\t.019\t.097\t.212
\tmood\t.019\t\t.000\t.120
\tenergy\t.097\t.000\t\t.001
\tfocus\t.212\t.120\t.001\t""",
    "apaTables": """
Table 1
Means, standard deviations, and correlations with confidence intervals
  Variable  M    SD   1           2           3
  1. sleep  3.10 1.02
  2. mood   3.05 1.10 .33*
                      [.02, .58]
  3. energy 2.95 1.15 .21         .63**
                      [-.11, .49] [.40, .79]
  4. focus  3.00 1.04 -.13        -.19        -.48**
                      [-.42, .19] [-.47, .13] [-.69, -.20]
Note. M and SD are used to represent mean and standard deviation, respectively.
* indicates p < .05. ** indicates p < .01.""",
    "means below, numbers apart": """
,Measure,(1),(2),(3),(4)
,Body,,,,
1,sleep,--,,,
2,mood,.33a,--,,
,Mind,,,,
3,energy,.21†,.63 ***,--,
4,focus,-.13,-.19,-.48***,--
,Mean,3.1,3.0,2.9,3.0
,SD,1.0,1.1,1.2,1.0""",
    "means last, upper, no first column": """
Variable;2;3;4;M;SD
1. sleep;,33*;,21;-,13;3,1;1,0
2. mood;;,63**;-,19;3,0;1,1
3. energy;;;-,48**;2,9;1,2
4. focus;;;;3,0;1,0""",
    "upper, no last row": ",mood,energy,focus\nsleep,.33,.21,-.13\nmood,,.63,-.19\nenergy,,,-.48",
    "short headings, no diagonal": ",M,SL,MO,EN,FO\nsleep\nmood,3,.33\nenergy,2,.21,.63\nfocus,3,-.13,-.19,-.48",
    "headings in capitals": ",SLEEP,MOOD,ENERGY,FOCUS\nsleep\nmood,.33\nenergy,.21,.63\nfocus,-.13,-.19,-.48",
    "numbers above only": "  1  2  3\nsleep\nmood .33\nenergy .21 .63\nfocus -.13 -.19 -.48",
    "upper, numbers above only": "x,1,2,3,4\nsleep,,.33,.21,-.13\nmood,,,.63,-.19\nenergy,,,,-.48\nfocus,,,,",
    "a column of sources": ",1.0,2.0,3.0,4.0,from\nsleep,-,,,,diary\nmood,.33,-,,,diary\nenergy,.21,.63,-,,app\n"
    "focus,-.13,-.19,-.48,-,test",
    "brackets through a spreadsheet": ",sleep,mood,energy,focus\nsleep,-0.81\nmood,0.33,-0.7\nenergy,0.21,0.63,-0.9\n"
    "focus,-0.13,-0.19,-0.48,-0.85",
    "markdown": """
| | M (SD) | 1. | 2. | 3. | 4. |
|---|---|---|---|---|---|
| 1. sleep | 3.1 (1.0) | [.81] | | | |
| 2. mood | 3.0 (1.1) | .33 (.04) | - | | |
| 3. energy | 2.9 (1.2) | .21 (.19) | .63 (<.001) | [.83] | |
| 4. focus | 3.0 (1.0) | -.13 (.42) | -.19 (.24) | -.48 (.002) | 1 |""",
}


@pytest.mark.parametrize("form", PRINTED)
def test_every_printed_form_gives_the_clean_matrix(read, form):
    check(read(PRINTED[form])[0])


@pytest.mark.parametrize("separator", ["\t", "  "])
def test_the_correlations_of_spss_are_picked_from_its_p_values_and_counts(read, separator):
    rows = [["Correlations"], ["", "", *NAMES]]
    for name, row in zip(NAMES, CLEAN.tolist(), strict=True):
        rows += [[name, "Pearson Correlation", *("1" if r == 1 else f"{r:.3f}" + "**" * (abs(r) > 0.4) for r in row)]]
        rows += [["", "Sig. (2-tailed)", *("" if r == 1 else "<.001" for r in row)], ["", "N", *["40"] * 4]]
    rows += [["**. Correlation is significant at the 0.01 level (2-tailed)."]]
    check(read("\n".join(map(separator.join, rows)))[0])


@pytest.mark.parametrize("separator", [",", "\t", "   "])
@pytest.mark.parametrize(
    "names", [NAMES, ["Sleep quality", "Item 2", "N", "Self-rated 5-day focus"], ["Q 1", "Q 2", "Q 3", "Q 4"]]
)
def test_the_habits_of_journals_in_every_combination(read, separator, names):
    habits = itertools.product(
        ["lower", "upper", "whole"], ["1.00", "\u2014", "", "(.85)"], [False, True], [False, True]
    )
    for side, diagonal, has_stars, is_numbered in habits:

        def cell(row, column, side=side, diagonal=diagonal, has_stars=has_stars):
            if row == column or side == ("upper" if column < row else "lower"):
                return diagonal if row == column else ""
            value = float(CLEAN[row, column])
            return f"{value:.2f}".replace("0.", ".").replace("-", "\u2212") + "**" * (has_stars and abs(value) > 0.3)

        labels = [f"{row}. {name}" for row, name in enumerate(names, 1)] if is_numbered else names
        rows = [["Variable", *("1234" if is_numbered else names)]]
        rows += [[label, *(cell(row, column) for column in range(4))] for row, label in enumerate(labels)]
        frame, said = read("\n".join(map(separator.join, rows)))
        check(frame, names)
        assert ("1 on the diagonal" in said, "stars" in said) == (diagonal != "1.00", has_stars)


@pytest.mark.parametrize("names", [["x", "Na", "5a", "M"], ["N", "E", "O", "A"], ["[1,]", "[2,]", "[3,]", "[4,]"]])
def test_names_that_look_like_something_else_survive(read, names):
    frame = pd.DataFrame(CLEAN, names, [name.replace("[", "[,").replace(",]", "]") for name in names])
    check(read(frame.where(np.tri(4, dtype=bool)).to_string(na_rep=""))[0], names)


def test_a_workbook_mixes_numbers_with_starred_text(tmp_path):
    cells = pd.DataFrame(CLEAN, NAMES, NAMES).map(lambda r: "-" if r == 1 else f"{r}**" if abs(r) > 0.4 else r)
    cells.where(np.tri(4, dtype=bool)).to_excel(tmp_path / "matrix.xlsx")
    with pytest.warns(data.DataWarning):
        check(data.read_matrix(tmp_path / "matrix.xlsx"))


@pytest.mark.parametrize("size", [2, 3, 14])
@pytest.mark.parametrize("diagonal", [0, -1])
def test_triangles_of_every_size_keep_each_value_in_its_place(read, size, diagonal):
    expected = pd.DataFrame(np.random.default_rng(size).standard_normal((40, size))).add_prefix("v").corr().round(3)
    for is_shown in (np.tri(size, k=diagonal, dtype=bool), np.tri(size, k=diagonal, dtype=bool).T):
        for content in (expected.where(is_shown).to_string(na_rep=""), expected.where(is_shown).to_csv()):
            pd.testing.assert_frame_equal(read(content)[0], expected)


def test_a_printed_covariance_keeps_its_variances_and_can_lose_a_variable(read):
    frame, _ = read("      a    b    c\na  4.00\nb  1.50 9.00\nc -0.25 2.00 1.00\n", drop="b")
    assert frame.to_numpy().tolist() == [[4, -0.25], [-0.25, 1]] and list(frame.index) == ["a", "c"]


@pytest.mark.parametrize("summary", ["sum", "mean"])
@pytest.mark.parametrize("way", ["to_csv", "to_string"])
def test_a_row_under_a_whole_matrix_is_not_taken_for_a_variable(read, summary, way):
    frame = pd.DataFrame(CLEAN, NAMES, NAMES)
    frame.loc["Overall"] = frame.agg(summary).round(2)
    with pytest.raises(ValueError, match=r"5 rows and 4 numeric columns.*skip_rows"):
        read(getattr(frame, way)())
    check(read(getattr(frame, way)(), skip_rows=[6])[0])


@pytest.mark.parametrize("width", [2, 3])
@pytest.mark.parametrize("blank", [np.eye(4), np.tri(4), np.tri(4).T], ids=["whole", "upper", "lower"])
def test_a_matrix_without_its_diagonal_can_be_printed_in_blocks(read, width, blank):
    frame = pd.DataFrame(CLEAN, NAMES, NAMES).mask(blank == 1)
    check(read("\n".join(block.to_string(na_rep="") for block in (frame.iloc[:, :width], frame.iloc[:, width:])))[0])


def test_bare_reliabilities_are_doubted(read):
    assert "If it holds reliabilities" in read(",1,2\n1. a,.81\n2. b,.33**,.78\n")[1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",a,b,c\na,-,.04,.19\nb,.33*,-,.00\nc,.21,.63**,-", "not symmetric"),
        (",a,b,c\na,-\nb,3.3,-\nc,2.1,6.3,-", "must hold correlations"),
        (",a,b,c\na,-\nb,.33*,-\nc,-,.63**,-", "is missing"),
        pytest.param(",a,b\na,1\nb,(1" + " " * 20_000 + "x,1", "is not a number", id="a long run of spaces"),
        (",a,b,c\na,-\nb,.33*,-\nc,ns,.63**,-", "'ns' in row 4"),
        ("   a  b  c\na 1\nb .33 1\nc .63 1", "must hold correlations"),
        ("   a  b  c  d\na 1\nb .33 1\nc .2 .63 1\nd .1 .4", "row 5"),
    ],
)
def test_a_printed_matrix_with_a_fault_is_refused(read, content, message):
    with pytest.raises(ValueError, match=f"(?i){message}"):
        read(content)
