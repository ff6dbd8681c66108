"""Metrics, alert rules, `top`, `workload` and the log."""

import fcntl
import json
import os
import pty
import re
import signal
import struct
import subprocess
import termios
from http.client import HTTPConnection

import pytest

from guest import packages
from harness import MIB, ROOT, Data, free_port, run, wait_until
from harness.damage import rot

AWKWARD = 'a "b"\\\u202e.img'


@pytest.fixture
def promtool():
    try:
        return packages.program("prometheus", "promtool")
    except packages.Unavailable as reason:
        pytest.skip(f"no promtool: {reason}")


def scrape(port, method="GET", path="/metrics"):
    connection = HTTPConnection("127.0.0.1", port, timeout=60)
    connection.request(method, path)
    response = connection.getresponse()
    return response.status, response.read().decode()


def outline(text):
    """Each family's type, each sample's name with its labels' names, and each bucket's bound."""
    lines = set(re.findall(r"^# TYPE .*", text, re.MULTILINE))
    for name, labels in re.findall(r"^(remora_\w+)(.*) ", text, re.MULTILINE):
        pairs = re.findall(r'(\w+)="((?:\\.|[^"])*)"', labels)
        shown = [f"le={value}" if label == "le" else label for label, value in pairs]
        lines.add(" ".join([name, *shown]))
    return lines


def test_metrics_are_true_and_pass_promtool(appliance, promtool):
    port = free_port()
    appliance.config["control"] = {"metrics": f"127.0.0.1:{port}"}
    appliance.config["arrays"][0].update(spares=[AWKWARD], rate_limit="64KiB")
    appliance.blank_drive(AWKWARD)
    appliance.start()
    data = Data(appliance)
    data.write()
    data.check()
    appliance.command("drive", "fail", "d0.img")
    text = scrape(port)[1]
    run([promtool, "check", "metrics"], stdin=text)

    released = (ROOT / "tests/fixtures/metrics-0.1.txt").read_text().splitlines()
    assert set(released) - outline(text) == set()

    samples = dict(line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    writes = '{array="main",volume="vol0",operation="write"}'
    assert 8 * MIB < int(samples[f"remora_volume_transferred_bytes_total{writes}"]) < 9 * MIB
    count = samples[f"remora_volume_requests_total{writes}"]
    assert samples[f"remora_volume_request_duration_seconds_count{writes}"] == count != "0"
    assert samples['remora_array_state{array="main",state="rebuilding"}'] == "1"
    assert float(samples['remora_array_sweep_progress_ratio{array="main",sweep="rebuild"}']) < 1
    assert int(samples["remora_cache_read_hits_total"]) == appliance.status()["cache"]["read_hits"]

    from_hosts, to_drives = (
        int(samples[f'remora_array_{source}_written_bytes_total{{array="main"}}'])
        for source in ("host", "drive")
    )
    assert 8 * MIB < from_hosts < 9 * MIB and to_drives > 1.25 * from_hosts
    ratio = float(samples['remora_array_write_amplification_ratio{array="main"}'])
    assert ratio == pytest.approx(to_drives / from_hosts)
    assert samples['remora_array_missing_members{array="main"}'] == "1"

    families = set(re.findall(r"^# TYPE (\S+)", text, re.MULTILINE))
    alerts = (ROOT / "configs/prometheus/alerts.yaml").read_text()
    assert set(re.findall(r"remora_\w+", alerts)) <= families
    manual = (ROOT / "docs/operations.md").read_text()
    assert {name for name in families if f"`{name.removeprefix('remora_')}`" not in manual} == set()
    assert scrape(port, "POST", "/v1/scrub")[0] == scrape(port, "GET", "/v1/status")[0] == 400


def test_the_alert_rules_fire_when_they_should(promtool):
    run([promtool, "test", "rules", "alerts.test.yaml"], folder=ROOT / "configs/prometheus")


def test_names_stay_text_in_the_terminal_and_the_log(appliance):
    appliance.start()
    appliance.blank_drive(AWKWARD)
    shown = appliance.command("drive", "add", AWKWARD).stdout
    shown += appliance.command("status").stdout + appliance.command("top", "-n1").stdout
    shown += appliance.command("drive", "add", f"no\x1b[31m{AWKWARD}", check=False).stderr
    appliance.stop()
    for text in (shown, appliance.log()):
        assert "\x1b" not in text and "\u202e" not in text and r"\u{202e}.img" in text


@pytest.mark.parametrize(("width", "height"), [(80, 24), (160, 50), (20, 5)])
def test_top_fits_the_terminal_and_gives_it_back(appliance, width, height):
    appliance.config["volumes"] += [{"name": f"{'v' * 40}{n}", "size": "1M"} for n in range(20)]
    appliance.start()
    ours, theirs = pty.openpty()
    fcntl.ioctl(ours, termios.TIOCSWINSZ, struct.pack("4H", height, width, 0, 0))
    before = termios.tcgetattr(ours)
    command = [appliance.program, "--socket", appliance.socket, "top"]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs) as top:
        shown = b""
        while shown.count(b"\x1b[H") < 2:
            shown += os.read(ours, 65536)
        os.write(ours, b"q")
        assert top.wait(timeout=60) == 0
    assert termios.tcgetattr(ours) == before
    screen = re.sub(r"\x1b\[[?\d;]*[A-Za-z]", "", shown.split(b"\x1b[H")[1].decode())
    lines = screen.splitlines()
    assert len(lines) <= height and max(map(len, lines)) <= width
    assert "Array main: healthy" in screen
    if width >= 80:
        assert screen.count("P99") == 2 and "FIXED" in screen and "d4.img" in screen
        assert ("more" in screen) == (height == 24)


def test_what_is_lost_unused_or_unchecked_is_shown_to_people(appliance, data):
    appliance.stop()
    rot(data, 2 * MIB, appliance.drives)
    appliance.config["arrays"][0]["spares"] = [appliance.blank_drive("blank.img").name]
    appliance.start()
    row = rf"vol0 +{2 * MIB} +4096\n"
    scrub = appliance.command("scrub", "--wait", check=False)
    assert scrub.returncode == 6 and re.search(row, scrub.stdout) and "degraded" not in scrub.stdout
    status = appliance.command("status").stdout
    assert re.search(row, status) and re.search(r"blank.img +unused", status)
    assert "16 KiB lost" in appliance.command("top", "-n1").stdout

    data.write()
    appliance.command("drive", "fail", "d0.img")
    assert "not all parity was checked" in appliance.command("scrub", "--wait").stdout
    appliance.stop()
    appliance.start("--read-only")
    for command in (["status"], ["top", "-n1"]):
        assert re.search(r"Array main: \w+, read-only", appliance.command(*command).stdout)
    assert [event["read_only"] for event in appliance.events("started")] == [False, False, True]


def test_workload_shows_a_stream_and_hints_turn_reads_into_hits(appliance, data):
    appliance.restart()
    appliance.command("hint", "vol0", "0+4MiB", "4MiB+4MiB")
    wait_until(lambda: appliance.status()["cache"]["staging"]["hinted_pages"], "prefetching")
    data.check()
    assert appliance.status()["cache"]["hinted_reads"] > 0

    appliance.restart()
    data.check()
    [learnt] = json.loads(appliance.command("workload", "--json").stdout)
    assert learnt["sequential_reads"] > 0 and learnt["staging"]["read_ahead"]["used_pages"] > 0
    assert "twice" in appliance.command("workload").stdout


def test_the_log_is_structured_and_limits_what_repeats(appliance):
    appliance.start()
    for _ in range(100):
        appliance.api("POST", "/v1/reload")
    appliance.stop(signal.SIGINT)
    lines = [line for line in appliance.log().splitlines() if "reloaded" in line]
    pattern = r'time=\d{4}-\d\d-\d\dT[\d:]{8}Z level=info message="[^"]+" event=reloaded'
    assert re.fullmatch(pattern, lines[0])
    left_out = sum(map(int, re.findall(r'left out" count=(\d+)', appliance.log())))
    assert left_out > 0 and len(lines) + left_out == 100
