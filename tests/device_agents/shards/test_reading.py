"""What loggers and exports really write is read alike at the server and on a device."""

import gzip
import json

import numpy as np
import pytest

from device_agents.shards.preparing.samples import Samples
from device_agents.shards.readers import DataError, ReadOptions
from device_agents.shards.readers.file_prefix import FilePrefix
from hgc_fl import InputError
from tests.device_agents.shards.boards import Boards, one_site

RNG = np.random.default_rng(0)
X = np.column_stack([RNG.uniform(15, 25, 1300).round(1), RNG.uniform(990, 999, 1300).round(3)])
Y = ["on" if celsius < 20 else "off" for celsius in X[:, 0]]
HEADER, ROW = "time,celsius,hpa,heating\n", "{time},{c},{p},{y}"


def lines(form=ROW, start=0, stop=120):
    return "".join(
        form.format(
            time=f"2025-03-01T{n // 60:02}:{n % 60:02}:00", n=n, c=X[n, 0], p=X[n, 1], y=Y[n]
        )
        + "\n"
        for n in range(start, stop)
    )


@pytest.fixture(params=["server", "device"])
def read(request, write):
    """Return a function that reads a text, and gives its columns, samples, labels and notes."""

    def read(text, name="log.csv", **options):
        file = FilePrefix.of(write(text, name))
        samples = Samples(file, ReadOptions(**options), is_live_log=request.param == "device")
        x, y = map(np.concatenate, zip(*samples.blocks(), strict=True))
        return samples.table.columns, x, y.tolist(), "\n".join(map(str, samples.notes()))

    read.on_device = request.param == "device"
    return read


def assert_readings(found, count=120, columns=("celsius", "hpa")):
    assert (found[0], found[2]) == (list(columns), Y[:count])
    np.testing.assert_array_equal(found[1], X[:count])


@pytest.mark.parametrize(
    "words",
    [["good", "average", "poor"] * 20, ["good"] * 57 + ["average"] * 3, ["total"] + ["free"] * 59],
)
@pytest.mark.parametrize("label", ["quality", "heating"])
def test_a_row_that_begins_like_a_total_may_be_data(read, words, label):
    text = "".join(f"{word},{X[n, 0]},{Y[n]}\n" for n, word in enumerate(words))
    _, x, _, notes = read(f"quality,celsius,heating\n{text}Sum,1200,\n", label=label)
    np.testing.assert_array_equal(x, X[:60, :1])
    assert ("row 2 begins like a total" in notes) == (words[0] == "total")


def test_subtotals_among_times_are_no_data(read):
    subtotal = "Average,20,995,\n"
    assert_readings(read(HEADER + lines(stop=60) + subtotal + lines(start=60) + subtotal))


SECONDS = np.arange(400)


@pytest.mark.parametrize(
    ("name", "values", "is_input"),
    [
        ("T", (20 + SECONDS / 300).round(1), True),
        ("Ts", (20 - SECONDS / 300).round(1), True),
        ("T", SECONDS * 0 + 20, True),
        ("Id", X[:400, 0], True),
        ("cycle_time", np.sort(X[:400, 0]) * (SECONDS < 300) + X[:400, 0] * (SECONDS >= 300), True),
        ("elapsed_time_ns", X[:400, 0] ** 6 // 1, True),
        ("t", SECONDS / 50, False),
        ("ts", 1740000000 + SECONDS // 3, False),
        ("time", SECONDS // 50, False),
        ("millis", SECONDS % 250 * 20 + 3, False),
        ("sensor_id", SECONDS % 3, False),
    ],
)
def test_numbers_are_an_input_unless_their_name_and_values_say_otherwise(
    read, name, values, is_input
):
    text = "".join(f"{X[n, 1]},{value},{Y[n]}\n" for n, value in enumerate(values))
    assert read(f"hpa,{name},heating\n{text}")[0] == ["hpa", name][: 1 + is_input]


def test_t_is_no_time_beside_a_time(read):
    text = "time,T,heating\n" + lines("{time},20.{n:03},{y}")
    assert read(text)[0] == ["T"]


@pytest.mark.parametrize("change", [25, 40, 90, 1100])
@pytest.mark.parametrize("mark", ["", "# "])
@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time,hpa,celsius,heating", "{time},{p},{c},{y}"),
        ("Heating,Time,HPA,Celsius", "{y},{time},{p},{c}"),
        ("time,lux,hpa,celsius,heating", "{time},{n},{p},{c},{y}"),
        ("hpa,celsius,heating", "{p},{c},{y}"),
    ],
)
def test_rows_are_read_by_the_header_above_them(read, header, form, mark, change):
    stop = max(120, change + 20)
    later = f"{mark}{header}\n{lines(form, change, stop - 5)}"
    found = read(
        mark + HEADER + lines(stop=change) + later + mark + HEADER + lines(ROW, stop - 5, stop)
    )
    assert_readings(found, stop)
    assert f"changes in rows {change + 2}, " in found[3]


def test_names_that_begin_like_numbers_may_change_places(read):
    first, second = "28-0316a2,76-bmp280,heating\n", "76-bmp280,28-0316a2,heating\n"
    text = first + lines("{c},{p},{y}", 0, 80) + second + lines("{p},{c},{y}", 80)
    assert_readings(read(text), columns=("28-0316a2", "76-bmp280"))


def test_a_column_that_a_later_header_lacks_is_a_gap(read):
    text = f"{HEADER}{lines(stop=80)}time,hpa,heating\n{lines('{time},{p},{y}', 80)}"
    with pytest.raises(DataError, match="row 83, column 'celsius': the value is missing"):
        read(text)
    assert_readings(read(text, missing="skip"), 80)


@pytest.mark.parametrize("header", ["time,hpa,room_c,heating", "# time,p,c,state"])
def test_a_header_that_renames_a_column_is_refused(read, header):
    text = f"{HEADER}{lines(stop=80)}{header}\n{lines('{time},{p},{c},{y}', 80)}"
    with pytest.raises(DataError, match="row 82 is a header with new names"):
        read(text, missing="skip")


def test_columns_may_change_places_after_a_few_rows(read):
    later = "heating,hpa,celsius,time\n" + lines("{y},{p},{c},{time}", 3)
    assert_readings(read(HEADER + lines(stop=3) + later))


@pytest.mark.parametrize(
    ("separator", "between"),
    [
        (" ", "# logger was restarted"),
        (" ", "# celsius and hpa were recalibrated"),
        (",", "# recalibrated hpa, celsius, heating"),
        (",", "# hpa,celsius"),
        (",", "ERR,timeout,heating"),
        (",", "Logger started\n# celsius,hpa,heating\n[C],[hPa],[-]"),
    ],
)
def test_what_only_resembles_a_header_loses_no_row(read, separator, between):
    head = "# celsius,hpa,heating\n[C],[hPa],[-]\n" if "[" in between else "# celsius,hpa,heating\n"
    one, two = head + lines("{c},{p},{y}", 0, 70), lines("{c},{p},{y}", 70)
    text = f"{one.replace(',', separator)}{between}\n{two.replace(',', separator)}"
    assert_readings(read(text, missing="skip", missing_as=("err", "timeout")))


def test_settings_that_share_names_with_the_header_are_no_table(read):
    assert_readings(read(f"celsius,hpa,gain\n1,2,3\n\n{HEADER}{lines()}"))


def test_a_cell_that_is_an_object_makes_no_json_lines(read):
    text = HEADER[:-1] + ",raw\n" + lines(ROW + ',{{"rssi": -{n}}}')
    assert_readings(read(text.replace(",", "\t"), label="heating"))


@pytest.mark.parametrize(("one", "other"), [("%", ""), ("", "%"), ("G", ""), ("mm", "m")])
def test_a_unit_that_stops_or_starts_is_refused(read, one, other):
    text = lines(f"{{time}},{{c}}{one},{{p}},{{y}}", 0, 1100) + lines(
        f"{{time}},{{c}}{other},{{p}},{{y}}", 0, 5
    )
    with pytest.raises(DataError, match=r"row 1102, column 'celsius'.* is not in the unit"):
        read(HEADER + text)


def test_a_unit_is_not_reported(tmp_path, write):
    write(HEADER + lines("{time},{c} Xanax,{p},{y}"), "a.csv")
    (boards := Boards(tmp_path, one_site("a.csv"))).problem()
    assert "celsius" in str(boards.heard) and "Xanax" not in str(boards.heard)


def test_another_header_may_follow_half_a_row(read):
    text = f"{HEADER}{lines(stop=80)}2025-03-01T09:00:00,2time,hpa,celsius,heating\n"
    text += lines("{time},{p},{c},{y}", 80)
    if read.on_device:
        assert_readings(read(text))
    else:
        with pytest.raises(DataError, match="row 82 has half a row"):
            read(text)


INFLUX = (
    "#group,false,false,true,false,false,false\n#datatype,string,dateTime:RFC3339,string,double,"
    "double,string\n#default,_result,,,,,\n,result,_time,_measurement,celsius,hpa,heating\n"
)


@pytest.mark.parametrize("options", [{}, {"label": "heating", "features": ("celsius", "hpa")}])
def test_annotations_are_no_data(read, options):
    form = ",,{time},air,{c},{p},{y}"
    text = f"{INFLUX}{lines(form, 0, 70)}\n{INFLUX}{lines(form, 70)}\n"
    assert_readings(read(text, **options))


@pytest.mark.parametrize("options", [{}, {"features": ("celsius", "hpa")}])
@pytest.mark.parametrize(
    "text",
    [
        HEADER + lines("{time},{c}*C,{p}hPa,{y}"),
        "celsius,hpa,heating\n" + lines("{c} °C,{p} µg/m³,{y}"),
        "celsius;hpa;heating\n" + lines("{c}℃;{p} m/s^2;{y}").replace(".", ","),
        HEADER + lines("{time},{c}°C,{p},{y}", 0, 60) + lines("{time},{c} C,{p},{y}", 60),
    ],
    ids=range(4),
)
def test_numbers_may_carry_a_unit(read, text, options):
    assert_readings(read(text, **options))


def test_a_label_with_a_unit_is_a_number_and_few_such_are_classes(read):
    assert read("hpa,power\n" + lines("{p},{c} kW"))[2] == X[:120, 0].tolist()
    assert read("hpa,net\n" + "1.5,4G\n2.5,5G\n" * 9)[2] == ["4G", "5G"] * 9


def test_names_such_as_3b_are_no_numbers(read):
    assert read("room,board,hpa,y\n" + "1A,4B,1.5,on\n2A,4B,2.5,off\n1B,4B,2,on\n" * 9)[0] == [
        "hpa"
    ]


@pytest.mark.parametrize("change", [115, 1200])
def test_a_change_of_unit_is_refused(read, change):
    text = lines("{time},{c}°C,{p},{y}", 0, change) + lines("{time},{c}°F,{p},{y}", 0, 5)
    with pytest.raises(
        DataError, match=rf"row {change + 2}, column 'celsius'.* is not in the unit"
    ):
        read(HEADER + text)


def test_boards_that_write_different_units_are_refused(tmp_path, write):
    for name, unit in (("a", "°C"), ("b", "*C"), ("c", "°F")):
        write(HEADER + lines(f"{{time}},{{c}}{unit},{{p}},{{y}}"), f"{name}.csv")
    assert Boards(tmp_path, one_site("a.csv", "b.csv")).problem().dataset.input_shape == (2,)
    with pytest.raises(InputError, match="'celsius' is in one unit on g/1 and in another on g/2"):
        Boards(tmp_path, one_site("a.csv", "c.csv")).problem()


OBJECT = '{{"id": 5, "celsius": {c}, "hpa": {p}, "heating": "{y}"}}'
ENVELOPE = '{{"tst": 17400{n:05}, "topic": "a/b", "qos": 0, "retain": 0, "payloadlen": {n}, '
JSON_LINES = {
    "plain": lines(OBJECT),
    "compact, for Windows": lines(OBJECT).replace(" ", "").replace("\n", "\r\n").encode("utf-16"),
    "compressed": gzip.compress(lines(OBJECT).encode()),
    "keys in any order": lines(OBJECT, 0, 80)
    + lines('{{"heating":"{y}","hpa":{p},"celsius":{c}}}', 80),
    "numbers as text": lines('{{"celsius": "{c} °C", "hpa": "{p}", "heating": "{y}"}}'),
    "mosquitto_sub -v": lines("home/air " + OBJECT),
    "with a time": lines("17400{n:05}.5 home/air " + OBJECT),
    "mosquitto_sub -F %J": lines(f'{ENVELOPE}"payload": {OBJECT}}}}}'),
    "mosquitto_sub -F %j": lines(ENVELOPE + '"payload": "' + OBJECT.replace('"', r"\"") + '"}}'),
    "Python's print": lines(OBJECT).replace('"', "'"),
    "Python's bytes": lines(f"b'{OBJECT}'"),
    "an array by lines": "[\n" + lines(OBJECT + ",")[:-2] + "\n]",
    "a banner": 'connected\n{"boot": 3}\n' + lines(OBJECT),
    "half a last line": lines(OBJECT) + '{"id": 5, "celsius": 2',
    "no last line end": lines(OBJECT).rstrip(),
}


@pytest.mark.parametrize("way", JSON_LINES)
def test_json_lines(read, way):
    assert_readings(read(JSON_LINES[way], "log.jsonl"))


def test_nested_values_and_lists_are_columns(read):
    nested = lines('{{"air": {{"c": {c}}}, "p": [{p}], "heating": "{y}"}}')
    assert_readings(read(nested, "a.log"), columns=("air.c", "p.0"))
    assert_readings(read(lines('[{c}, {p}, "{y}"]'), "a.txt"), columns=("column 1", "column 2"))


def test_a_key_that_some_lines_lack_is_a_gap_and_never_the_label(read):
    text = lines(OBJECT, 0, 100) + lines(OBJECT.replace("}}", ', "volts": 3.1}}'), 100)
    with pytest.raises(DataError, match="row 1, column 'volts': the value is missing"):
        read(text, "a.jsonl")
    assert_readings(read(text, "a.jsonl", features=("celsius", "hpa")))


def test_a_broken_line_is_skipped_only_on_a_device(read):
    text = lines(OBJECT, 0, 60) + '{"id": 5, "cel' + lines(OBJECT, 0, 1) + lines(OBJECT, 60)
    if read.on_device:
        assert_readings(found := read(text, "a.jsonl"))
        assert "skipped row 61 of a.jsonl as damaged" in found[3]
    else:
        with pytest.raises(DataError, match="row 61 is not valid JSON"):
            read(text, "a.jsonl")


@pytest.mark.parametrize("indent", [None, 2])
def test_one_json_document_is_refused(read, indent):
    with pytest.raises(DataError, match="one object in each line"):
        read(json.dumps([{"a": 1.5, "y": "on"}] * 30, indent=indent), "a.json")


def test_a_folder_of_json_lines_is_read_unless_it_has_a_table(tmp_path, write):
    write(lines(OBJECT), "d/a.jsonl.1"), write(lines(OBJECT, 0, 2), "d/a.jsonl")
    write('{"site": 1, "name": "lab"}', "d/about.json")
    assert Boards(tmp_path, one_site("d")).survey().rows() == {0: 122}
    write(HEADER + lines(stop=50), "d/b.csv")
    assert Boards(tmp_path, one_site("d")).survey().rows() == {0: 50}


HOME_ASSISTANT = "entity_id,state,last_changed\n"


@pytest.mark.parametrize(
    ("text", "label"),
    [
        (HOME_ASSISTANT + lines("sensor.t,{c},{time}") + lines("switch.h,{y},{time}"), None),
        (HOME_ASSISTANT + lines("sensor.t,{c},{time}\nswitch.h,unavailable,{time}"), "state"),
        (HOME_ASSISTANT + lines("switch.h,{y},{time}", 0, 1200), None),
        (",table,_time,_value,_field,host\n" + lines(",0,{time},{c},t,a\n,1,{time},{p},p,b"), None),
        ("time,sensor,level\n" + lines("{time},t,{c}\n{time},p,{p}"), None),
        ("time,sensor,value,unit\n" + lines("{time},t,{c},C\n{time},p,{p},hPa"), None),
        (lines("home/t {c}\nhome/p {p}"), None),
        (lines('{{"topic": "t", "payload": {c}}}\n{{"topic": "p", "payload": {p}}}'), None),
    ],
    ids=range(8),
)
def test_a_row_for_each_sensor_and_time_is_refused_as_that(read, text, label):
    with pytest.raises(DataError, match="one row for each sensor and time"):
        read(text, label=label)
