"""Growing an array, and replacing and removing its drives, while a host goes on."""

import json
import os
import re

import pytest

from harness import MIB, Data, wait_until
from harness.damage import bring_back, pull_out
from harness.load import under_load

SMALL = 64 * MIB
# So slow that no test lasts long enough to see a reshape end.
CRAWL = "64KiB"


def fill(appliance, count=5, size=64 * MIB, **keys):
    """Serves small drives with a volume that is wholly written."""
    appliance.use_drives(count, SMALL, **keys)
    appliance.config["volumes"][0]["size"] = size
    appliance.start()
    data = Data(appliance, size=size)
    data.write()
    return data


def blank(appliance, *names, size=SMALL):
    return [appliance.blank_drive(name, size).name for name in names]


def change(appliance, *words):
    return json.loads(appliance.command(*words, "--json").stdout)


def refusal(appliance, *words):
    done = appliance.command(*words, check=False)
    return done.returncode, done.stderr


def has_label(appliance, name):
    return "array" in change(appliance, "inspect", name)[0]


def wait_for_reshape(appliance, kind):
    wait_until(lambda: (appliance.array()["reshape"] or {}).get("kind") == kind, f"the {kind}")


def test_a_sixth_drive_adds_its_share_and_only_written_data_moves(appliance, data):
    before = appliance.array()
    after = change(appliance, "array", "grow", *blank(appliance, "new", size=256 * MIB), "--wait")
    assert after["capacity_bytes"] >= 1.15 * before["capacity_bytes"]
    assert (after["members"], after["width"], after["reshape"]) == (6, 5, None)
    # Its share of the array would be 200 MiB, and the volume has 8.
    assert appliance.drive("new")["bytes_written"] < 16 * MIB

    appliance.command("volume", "create", "rest", "--size", after["free_bytes"])
    data.check_drives()
    assert appliance.drive("new")["state"] == "active" and not appliance.problems()
    assert appliance.command("check", appliance.config_path).stderr == ""


def grow_by_several(appliance):
    return ["array", "grow", *blank(appliance, "a", "b"), *blank(appliance, "c", size=2 * SMALL)]


def replace(appliance):
    return ["drive", "replace", "d1.img", *blank(appliance, "new")]


def remove(_):
    return ["drive", "remove", "d1.img"]


@pytest.mark.parametrize(
    ("command", "kind", "parity", "members"),
    [(grow_by_several, "grow", 1, 8), (replace, "replace", 2, 5), (remove, "remove", 1, 4)],
)
def test_a_reshape_keeps_its_redundancy_and_resumes_after_a_kill(
    appliance, command, kind, parity, members
):
    data = fill(appliance, parity=parity, width=4, rate_limit=CRAWL)
    with under_load(data):
        begun = change(appliance, *command(appliance))
        assert (begun["state"], begun["reshape"]["kind"]) == ("healthy", kind)
        wait_until(lambda: appliance.array()["reshape"]["done_bytes"], "some progress")
        shown = appliance.command("status", "--check").stdout
        assert f"parity {parity}, width 4" in shown and "Reshape (" in shown
        assert ("leaving" in shown) == (kind != "grow")
        assert refusal(appliance, "array", "grow")[0] == 5

        appliance.restart()
        assert appliance.array()["reshape"]["kind"] == kind
        appliance.command("rate-limit", "none")
        wait_until(lambda: not appliance.array()["reshape"], "the end")
    data.check_drives()
    array = appliance.array()
    assert (array["state"], array["members"]) == ("healthy", members)
    assert array["capacity_bytes"] == begun["reshape"]["capacity_bytes"]
    assert not appliance.events("rebuild_started", "drive_absent", "drive_failed")
    if kind != "grow":
        assert not has_label(appliance, "d1.img") and not appliance.drive("d1.img")
        (problem,) = appliance.status()["problems"]
        assert "d1.img" in problem["what"] and "update the configuration" in problem["next"]
        appliance.config["arrays"][0]["drives"] = [drive["name"] for drive in array["drives"]]
        appliance.reload()
    assert not appliance.problems()


def test_enlarged_files_are_taken_in(appliance):
    data = fill(appliance, size=16 * MIB)
    before = appliance.array()["capacity_bytes"]
    status, why = refusal(appliance, "array", "grow")
    assert status == 5 and "no room to gain" in why
    for drive in appliance.drives:
        os.truncate(drive, 2 * SMALL)
    with under_load(data):
        assert change(appliance, "array", "grow", "--wait")["capacity_bytes"] > 1.9 * before
        appliance.restart()
    appliance.command("volume", "resize", "vol0", "--size", int(1.9 * before))
    data.check_drives()


def test_what_cannot_be_done_is_refused_and_changes_nothing(appliance):
    appliance.use_drives(5, SMALL, width=4)
    appliance.config["volumes"] = []
    appliance.start()
    capacity = appliance.array()["capacity_bytes"]
    appliance.command("volume", "create", "all", "--size", capacity)
    status, why = refusal(appliance, "drive", "remove", "d1.img")
    taken, room = map(int, re.findall(r"(\d+)MiB", why))
    assert status == 5 and 0 < room < taken == capacity // MIB

    with open(appliance.blank_drive("xfs", SMALL), "r+b") as drive:
        drive.write(b"XFSB")
    for words, expected, reason in [
        (["drive", "replace", "d1.img", *blank(appliance, "tiny", size=SMALL // 2)], 2, "small"),
        (["drive", "replace", "d1.img", "xfs"], 5, "XFS"),
        (["drive", "replace", "d1.img", "d2.img"], 5, "member"),
        (["drive", "remove", "tiny"], 4, "no drive"),
        (["array", "grow", "xfs"], 5, "XFS"),
        (["array", "grow", "gone"], 4, "gone"),
        (["array", "grow", "memory:64MiB"], 5, "lost at every stop"),
    ]:
        status, why = refusal(appliance, *words)
        assert status == expected and reason in why, (words, why)
    assert appliance.api("POST", "/v1/arrays/grow", {"drives": ["xfs"]})[0] == 400
    assert not appliance.events("reshape_started", "drive_added") and not appliance.problems()

    appliance.command("volume", "delete", "all", "--yes")
    assert change(appliance, "drive", "remove", "d1.img", "--wait")["members"] == 4
    assert "need 4 drives" in refusal(appliance, "drive", "remove", "d2.img")[1]
    assert change(appliance, "array", "grow", "xfs", "--force", "--wait")["members"] == 5


def test_the_last_drive_that_leads_a_start_to_the_array_stays(appliance):
    data = fill(appliance, count=3, size=8 * MIB)
    new = blank(appliance, "a", "b", "c")
    for old, successor in zip(["d0.img", "d1.img"], new, strict=False):
        assert (
            "can be taken out"
            in appliance.command("drive", "replace", old, successor, "--wait").stdout
        )
        (appliance.folder / old).unlink()
    status, why = refusal(appliance, "drive", "replace", "d2.img", "c")
    assert status == 5 and "would not find it" in why
    data.check_drives()

    appliance.config["arrays"][0]["drives"] = new
    appliance.reload()
    appliance.command("drive", "replace", "d2.img", "c", "--wait")
    assert not appliance.problems()


def test_a_dead_drive_is_replaced_by_a_rebuild_and_a_spare_is_dropped(appliance, data):
    appliance.command("drive", "fail", "d1.img")
    new, spare = blank(appliance, "new", "spare", size=256 * MIB)
    assert change(appliance, "drive", "replace", "d1.img", new, "--wait")["state"] == "healthy"
    appliance.command("drive", "add", spare)
    appliance.command("drive", "remove", spare, "--wait")
    assert not has_label(appliance, spare) and len(appliance.array()["drives"]) == 5
    data.check_drives()


def test_wait_tells_of_a_missing_drive_and_fails_if_the_reshape_is_called_off(appliance):
    data = fill(appliance, size=32 * MIB, rate_limit=CRAWL)
    with appliance.begin(*replace(appliance), "--wait") as waiting:
        try:
            wait_for_reshape(appliance, "replace")
            pull_out(appliance, appliance.folder / "new")
            wait_until(lambda: "waiting for a drive" in appliance.problems(), "the problem")
            assert "waiting for a drive" in waiting.stderr.readline()
            appliance.command("drive", "remove", "new", "--wait")
            assert waiting.wait(60) == 1 and "called off" in waiting.stderr.read()
        finally:
            waiting.kill()
    assert appliance.drive("d1.img")["state"] == "active" and not appliance.problems()
    data.check_drives()


def test_wait_fails_with_the_array_and_the_reshape_goes_on_when_that_is_back(appliance):
    data = fill(appliance, size=32 * MIB, rate_limit=CRAWL)
    with appliance.begin(*replace(appliance), "--wait") as waiting:
        try:
            wait_for_reshape(appliance, "replace")
            pull_out(appliance, *appliance.drives[2:])
            assert waiting.wait(60) == 3 and "the array failed" in waiting.stderr.read()
        finally:
            waiting.kill()
    bring_back(*appliance.drives[2:])
    appliance.command("rate-limit", "none")
    wait_until(lambda: not appliance.drive("d1.img"), "the end")
    data.check_drives()


def test_a_scrub_that_is_stopped_stays_so_and_claims_nothing(appliance):
    fill(appliance, size=32 * MIB, rate_limit=CRAWL)
    with appliance.begin("scrub", "--wait") as waiting:
        try:
            wait_until(lambda: (appliance.array()["scrub"] or {}).get("done_bytes"), "the scrub")
            assert change(appliance, "scrub", "--stop")["scrub"] is None
            assert waiting.wait(60) == 1 and "stopped" in waiting.stderr.read()
        finally:
            waiting.kill()
    appliance.command("scrub", "--stop")
    appliance.restart()
    assert (appliance.array()["scrub"], appliance.array()["last_scrub"]) == (None, None)
    assert len(appliance.events("scrub_stopped")) == 1
