"""How the doctor's report is printed."""

from device_agents.doctor.report import Check, Report

COMMAND = "`sudo nmcli connection modify 0123-4567 802-11-wireless.powersave 2`"


def test_lines_fit_80_columns_and_a_command_stays_whole():
    facts = {"board": "Raspberry Pi 4 Model B Rev 1.4", "Python": "3.11.2", "NumPy": "1.24.2"}
    found, fix = "it is late " * 9 + "again", "wait " * 20 + "or run `sudo apt install iw`, please"
    lines = list(Report("lab/pi-1", "0.4.0", 1, facts, [Check("link", found, fix)]).lines())
    assert max(map(len, lines)) <= 80
    assert all(
        any(part in line for line in lines) for part in (facts["board"], "`sudo apt install iw`,")
    )
    assert " ".join(" ".join(lines).split()).endswith(f"FAIL link: {found} fix: {fix}")


def test_a_command_that_is_too_long_gets_a_line_of_its_own():
    report = Report("lab", "", 0, {}, [Check("Wi-Fi", "slow", advice=f"run {COMMAND} now")])
    assert [line.strip() for line in report.lines()] == [
        "ok   lab",
        "warn Wi-Fi: slow",
        "fix: run",
        COMMAND,
        "now",
    ]
