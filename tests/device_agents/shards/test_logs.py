"""Tables as loggers write them, given to devices as `data`."""

import gzip
import json
import re

import numpy as np
import pytest

from hgc_fl import InputError
from hgc_fl.data import ReadOptions, load_dataset
from tests.device_agents.shards.boards import Boards, one_site

HEADER = "level,flow,condition\n"
RAW = "standardize = false"


def rows(count, first=0, names=("healthy", "leaking")):
    numbers = range(first, first + count)
    return "".join(f"{n * 7 % 13}.{n:03d},{n % 5}.25,{names[n % len(names)]}\n" for n in numbers)


@pytest.fixture
def train(tmp_path, write):
    """Give each board a table, or a folder of them. Return the problem, its rows and its notes."""

    def train(*tables, training=RAW):
        paths = []
        for number, table in enumerate(tables, 1):
            paths.append(f"logs-{number}" if isinstance(table, dict) else f"{number}.csv")
            for name, text in table.items() if isinstance(table, dict) else [("", table)]:
                write(text, f"{paths[-1]}/{name}")
        train.boards = boards = Boards(tmp_path, one_site(*paths, training=training))
        problem = boards.problem()
        return problem, *boards.rows(), "\n".join(problem.notes)

    return train


def assert_rows(problem, x, y, text):
    found = [(*row, problem.dataset.class_names[k]) for row, k in zip(x.tolist(), y, strict=True)]
    cells = (line.split(",") for line in text.splitlines())
    assert sorted(found) == sorted((*np.float32(row[:-1]).tolist(), row[-1]) for row in cells)


@pytest.mark.parametrize(
    ("damage", "rest"),
    [
        ("0.512,0.25,hea", ""),
        ("0.512,0.25,", ""),
        ("0.512,0.2", ""),
        ("0.5", ""),
        ('0.512,0.25,"hea', ""),
        ("0.512,0.25,hea\n", rows(60, 60)),
        ("0.512,0.2\n", rows(60, 60)),
        ("0.512,0.25,hea\0\0\0\0" + rows(1), rows(60, 60)),
        ("\0" * 600 + "12,0.25,healthy\n", rows(60, 60)),
        ("0.512,0.2" + rows(1), rows(60, 60)),
        ("0.5" + rows(1), rows(60, 60)),
        ("0.5" + HEADER, rows(60, 60)),
        ("rebooting\n", rows(60, 60)),
        ('0.512,0.25,"hea\n', rows(60, 60)),
        ('"0.5\n', '"' + rows(1).replace(",", '",', 1) + rows(60, 60)),
        ("0.5þ2,0.25,healthy\n", rows(60, 60)),
    ],
    ids=lambda text: text[:24].strip() if len(text) < 700 else "more",
)
def test_a_damaged_row_is_skipped_and_named(train, damage, rest):
    problem, x, y, notes = train(HEADER + rows(60) + damage + rest)
    assert problem.dataset.class_names == ("healthy", "leaking")
    assert_rows(problem, x, y, rows(60) + rest.replace('"', ""))
    assert "g/1: skipped row 62 of 1.csv as damaged or unfinished" in notes


def test_half_a_label_that_runs_into_the_next_row_is_no_class(train):
    text = "".join(f"{('open', 'shut')[n % 2]},{n % 7}.5\n" for n in range(60))
    problem, x, _, notes = train(f"door,level\n{text}sh{text}", training='label = "door"')
    assert (problem.dataset.class_names, len(x)) == (("open", "shut"), 119)
    assert "skipped row 62 of 1.csv as damaged" in notes


def test_a_quoted_cell_of_a_log_may_span_lines(train):
    text = "".join(f'"see\nabove",{line}\n' for line in rows(60).splitlines())
    assert_rows(*train(f"remark,{HEADER}{text}")[:3], rows(60))


def each_line(form, text):
    return "".join(form.format(line, n=n) + "\n" for n, line in enumerate(text.splitlines()))


@pytest.mark.parametrize(
    "table",
    [
        each_line("12:00:{n:02d}.250 -> {}", HEADER + rows(50)),
        "time," + HEADER + each_line("2025-01-01 12:00:{n:02d},{n:02d}7,{}", rows(50)),
        ("# " + HEADER + rows(50)).replace(",", " "),
        ("#fields," + HEADER + "#types,double,real,string\n" + rows(50)).replace(",", "\t"),
        HEADER + rows(30) + "#9.5,9.5,healthy\n" + rows(20, 30),
        {"sensor.log": HEADER + rows(20, 30), "sensor.log.1": HEADER + rows(30)},
        {"station.dat": HEADER + rows(50)},
    ],
    ids=["serial monitor", "logging", "savetxt", "Zeek", "commented out", "log", "dat"],
)
def test_what_usual_loggers_write_matches_a_plain_table(train, table):
    problem, x, y, _ = train(table, HEADER + rows(50, 50))
    assert_rows(problem, x, y, rows(100))


@pytest.mark.parametrize("failures", [3, 200])
def test_none_is_a_gap_among_numbers_and_may_be_a_class(train, failures):
    text = rows(60, 0, ("None", "leaking"))
    failed = "None,0.25,leaking\n" * failures
    problem, x, y, notes = train(HEADER + failed + text, training=f'{RAW}\nmissing = "skip"')
    assert_rows(problem, x, y, text)
    assert f"skipped {failures} rows" in notes


def test_true_on_one_board_and_1_on_another_gets_a_note(train):
    notes = train(HEADER + rows(40, 0, ("False", "True")), HEADER + rows(40, 0, "01"))[3]
    assert "'1' and 'True' are separate classes" in notes


@pytest.mark.parametrize(("last", "count"), [("on,1.25", 41), ("on,1.2", 40), ("on,1", 40)])
def test_a_last_number_without_a_line_end_counts_if_it_has_all_its_digits(train, last, count):
    text = "state,level\n" + "".join(f"{('on', 'off')[n % 2]},{n}.75\n" for n in range(40))
    assert len(train(text + last, training='label = "state"')[1]) == count


def test_the_server_skips_an_unfinished_row_too(write):
    text = HEADER + rows(1000, 0, ["leaking"]) + rows(60, 0, ["healthy"]) + "0.512,0.25,hea"
    data = load_dataset(str(write(text, "t.csv")))
    assert data.class_names == ("healthy", "leaking")
    assert "skipped row 1062 of t.csv as damaged" in data.notes[-1]


def test_a_file_of_mostly_broken_rows_is_refused(train):
    with pytest.raises(InputError, match=r"row 62 has 4 cells.* 20 rows are broken"):
        train(HEADER + rows(60) + "1,5,0.25,healthy\n" * 20)


@pytest.mark.parametrize(
    "text",
    [
        (HEADER + rows(60)).rstrip(),
        HEADER + rows(60).replace("\n", ";\n"),
        HEADER + rows(60).replace("\n", ",;\n"),
        HEADER + rows(60).replace("\n", ";\n").replace(";\n", ";", 1),
        HEADER + rows(60).replace("\n", ",\n"),
        (HEADER + rows(60)).replace("\n", "\n\0"),
    ],
    ids=["no last line end", "an ending", "two endings", "two rows a line", "a comma", "C strings"],
)
def test_rows_may_end_in_their_own_way(train, text):
    problem, x, y, notes = train(text)
    assert_rows(problem, x, y, rows(60))
    assert "damaged" not in notes


def test_a_folder_is_read_with_its_rotated_files_and_the_others_are_listed(train, tmp_path):
    def numbered(count, first):
        lines = rows(count, first).splitlines(keepends=True)
        return "".join(f"{n},{line}" for n, line in enumerate(lines))

    header = f"sample,{HEADER}"
    files = {
        "log.csv": header + numbered(3, 0),
        "log.csv.1": header + numbered(80, 3),
        "log.csv.1.gz": gzip.compress((header + numbered(80, 3)).encode())[:200],
        "log.csv.2.gz": gzip.compress((header + numbered(60, 83)).encode()),
        "log.csv-20240301": numbered(57, 143),
        "begun.csv": header,
        "cut.csv": header[:9],
        "empty.csv": "",
        "filler.csv": bytes(900),
        "empty.npz": "",
        "march.dat": header + numbered(9, 0),
    }
    (tmp_path / "logs-1").mkdir()
    (tmp_path / "logs-1" / "now.csv").symlink_to("log.csv")
    problem, x, y, notes = train(files, header)
    assert_rows(problem, x, y, rows(200))
    assert "did not read log.csv.1.gz, march.dat, now.csv;" in notes
    passed = " ".join(line for line in notes.splitlines() if re.search(r"skipped .* \(", line))
    assert all(name in passed for name in ("begun", "cut", "empty.csv", "filler", ".npz", "2.csv"))
    assert "g/2 has 0 samples" in notes


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (({"a.npz": "PK"}, HEADER + rows(9)), "g/1: .*a.npz: this file is truncated"),
        (("1.5\n" * 9, HEADER + rows(9)), "g/1: .*no rows of two or more columns"),
        ((HEADER, ""), "no device has a row to train on"),
        ((HEADER + rows(9, 0, ["ok"]),) * 2, "every row has the same 'condition'"),
    ],
)
def test_a_board_or_a_fleet_with_nothing_to_learn_from_is_refused(train, tables, message):
    with pytest.raises(InputError, match=message):
        train(*tables)


def test_boards_that_spell_differently_get_what_one_table_gets(train, write):
    one, two = rows(60), rows(60, 60, ("Healthy", "leaking"))
    problem, *_, notes = train(HEADER + one, " Level,FLOW,Condition\n" + two, training="")
    pooled = load_dataset(str(write(HEADER + one + two, "pooled.csv")))
    assert problem.dataset.class_names == pooled.class_names == ("Healthy", "healthy", "leaking")
    assert set(pooled.notes) <= set(problem.notes)
    assert "'Healthy' and 'healthy' are separate classes" in notes
    assert "g/2: took its columns 'Level' for 'level', 'FLOW' for 'flow'" in notes


def test_one_and_one_point_zero_are_one_class(train):
    tables = (HEADER + rows(20, 0, names) for names in (["0", "1"], ["0.0", "1.0"]))
    problem, _, y, _ = train(*tables, training='label-type = "class"')
    assert (problem.dataset.class_names, y.tolist()) == (("0", "1"), [0, 1] * 20)


def test_a_board_with_few_rows_leaves_out_the_counter_as_the_others_do(train):
    def counted(count):
        return f"n,{HEADER}" + "".join(f"{n},{row}\n" for n, row in enumerate(rows(count).split()))

    problem, x, y, notes = train(counted(6), counted(60))
    assert_rows(problem, x, y, rows(6) + rows(60))
    assert "g/1: left out the column n, which the other data does not use" in notes


FLOWS = "rate,protocol,size,kind\n"
GAPPY = (
    FLOWS + "1.5,tcp,10,ok\n,udp,20,bad\n2.5,tcp,-200,ok\n3.5,,40,bad\n4.5,tcp,50,bad\n",
    FLOWS + "Infinity,icmp,60,ok\n5.5,icmp,70,ok\n6.5,udp,ERR,bad\n7.5,udp,90,\n8.5,udp,5,bad\n",
)
GAP_KEYS = 'features = ["rate", "protocol", "size"]\nmissing-as = [-200, "err"]\n'
NAN = np.nan
WITH_GAPS = np.array(
    [
        [1.5, 0, 1, 0, 10],
        [NAN, 0, 0, 1, 20],
        [2.5, 0, 1, 0, NAN],
        [3.5, NAN, NAN, NAN, 40],
        [4.5, 0, 1, 0, 50],
        [NAN, 1, 0, 0, 60],
        [5.5, 1, 0, 0, 70],
        [6.5, 0, 0, 1, NAN],
        [8.5, 0, 0, 1, 5],
    ]
)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("missing", ["skip", "mean"])
def test_gaps_and_categories_agree_across_the_fleet(train, missing, standardize):
    keys = f'{GAP_KEYS}missing = "{missing}"\nstandardize = {str(standardize).lower()}'
    problem, x, _, notes = train(*GAPPY, training=keys)
    expected = np.where(np.isnan(WITH_GAPS), np.nanmean(WITH_GAPS, axis=0), WITH_GAPS)
    if missing == "skip":
        expected = expected[~np.isnan(WITH_GAPS).any(axis=1)]
    about = json.loads(json.dumps(problem.description()))
    if standardize:
        np.testing.assert_allclose(
            [about["mean"], about["std"]], [expected.mean(0), expected.std(0)]
        )
        expected = (expected - expected.mean(0)) / expected.std(0)
    np.testing.assert_allclose(x, expected, atol=1e-5)
    assert about["columns"] == ["rate", "protocol=icmp", "protocol=tcp", "protocol=udp", "size"]
    assert ("fill" in about, about["input_shape"]) == (missing == "mean", [5])
    assert re.search(r"skipped (1 row|[2-9] rows) of 2.csv with missing values", notes)


def test_the_server_fills_gaps_with_the_mean_of_its_training_rows(write):
    path = write(GAPPY[0] + GAPPY[1].removeprefix(FLOWS), "t.csv")
    keys = {"features": ("rate", "protocol", "size"), "missing_as": ("-200", "err")}
    data = load_dataset(str(path), None, ReadOptions(missing="mean", standardize=False, **keys))
    order = np.random.default_rng(0).permutation(9)
    expected = np.where(np.isnan(WITH_GAPS), np.nanmean(WITH_GAPS[order[1:]], axis=0), WITH_GAPS)
    np.testing.assert_allclose(np.vstack([data.test_x, data.train_x]), expected[order], 1e-6)


def test_gaps_in_arrays(train, tmp_path):
    x = np.array([[1, 2], [NAN, 4], [3, -200], [np.inf, 6]], np.float32)
    np.savez(tmp_path / "a.npz", x=x, y=[0, 1, 0, 1])
    boards = Boards(tmp_path, one_site("a.npz", training='missing = "mean"\nmissing-as = -200'))
    assert "4 samples of 2 in 2 classes (0 to 1)" in boards.problem().notes
    assert boards.rows()[0].tolist() == [[1, 2], [2, 4], [3, 4], [2, 6]]


@pytest.mark.parametrize("cell", ["", "Infinity", "-200.0", "ERR"])
def test_the_refusal_of_a_gap_names_missing(train, cell):
    with pytest.raises(
        InputError, match=r"row 62, column 'flow': the value is missing; set missing"
    ):
        train(f"{HEADER}{rows(60)}1.5,{cell},healthy\n", training='missing-as = [-200, "err"]')


def test_a_sensor_that_one_board_lacks_is_a_gap(train):
    tables = HEADER + rows(60), HEADER + "1.5,,healthy\n" * 9
    with pytest.raises(InputError, match="'flow' is empty on g/2; set missing"):
        train(*tables)
    x = train(*tables, training=f'{RAW}\nmissing = "mean"')[1]
    assert x[60:].tolist() == [[1.5, 2.25]] * 9


def test_columns_that_begin_with_a_thousand_gaps_are_inputs(train):
    text = "rate,protocol,kind\n" + ",-,ok\n" * 1000 + "1.5,tcp,bad\n2.5,udp,ok\n"
    x = train(text, training=f'{RAW}\nmissing = "mean"\nfeatures = ["rate", "protocol"]')[1]
    assert x[-3:].tolist() == [[2, 0.5, 0.5], [1.5, 1, 0], [2.5, 0, 1]]


def test_a_space_after_each_comma_is_no_separator(train):
    text = "39, State-gov, 77516, low\n50, ?, 83311, high\n38, Private, 215646, high\n" * 5
    problem = train(text, training='missing = "skip"\nfeatures = [1, 2]')[0]
    assert problem.description()["categories"] == {"column 2": ["Private", "State-gov"]}


@pytest.mark.parametrize("header", ["level,fault", "Na,state"])
def test_a_header_of_two_names_may_look_like_data(train, header):
    text = header + "\n" + "1.5,fault\n2.5,ok\n" * 20
    problem, x, *_ = train(text)
    assert x.ravel().tolist() == [1.5, 2.5] * 20
    assert problem.dataset.label == header.partition(",")[2]


def test_a_column_of_text_here_and_numbers_there_is_refused(train):
    with pytest.raises(InputError, match="'flow' is numbers on g/1 and text on g/2"):
        train(HEADER + rows(9), HEADER + "1.5,low,healthy\n" * 9, training='features = ["flow"]')


BEDS = "".join(f"bed no{n},flu,{n * 1.5},{n * n % 7},{('ill', 'well')[n % 2]}\n" for n in range(60))


@pytest.mark.parametrize("training", ["", 'missing = "skip"'])
@pytest.mark.parametrize(
    ("text", "secret"),
    [
        ("pay;kind\n" + "".join(f"{7 + n},531 €;{n % 2}\n" for n in range(60)), "7,531"),
        ("bed seven,asthma,?,?,ill\n" + BEDS, "seven"),
        ("bed seven,asthma,,,dying\n" + BEDS, "seven"),
        ("bed seven,asthma,err,err,ill\n" + BEDS, "seven"),
        ("bed seven,asthma,err,err,dying\n" + BEDS, "seven"),
        ("bed seven,asthma,inf,NaN,dying\n" + BEDS, "seven"),
        ("bed seven,asthma,451.5,err,ill\n" + BEDS, "451"),
        ("timeout,ill\n" + "1.5,ill\n2.5,well\n" * 20, "timeout"),
        ("451.5,3.25,rare\n" + rows(60), "451"),
        (HEADER + rows(60) + "0.5,seven,healthy\n", "seven"),
    ],
    ids=range(10),
)
def test_no_cell_reaches_the_server(train, tmp_path, text, secret, training):
    try:
        train(text, training=training)
    except InputError:
        assert train.boards.heard
    reports = [json.loads(message.report) for message in train.boards.heard]
    texts = [{**r.get("summary", r), "moments": 0, "notes": r.get("notes")} for r in reports[-1:]]
    assert secret not in json.dumps(texts, ensure_ascii=False).replace(str(tmp_path), "")


def test_a_category_of_unique_values_is_not_reported(train):
    with pytest.raises(InputError, match="most rows have their own 'bed'"):
        train("bed,illness,a,b,state\n" + BEDS, training='features = ["bed", "a"]')
    assert "no7" not in str(train.boards.heard)
