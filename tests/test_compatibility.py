"""Arrays that each format version wrote must open, whole, in this one.

`write_fixture.py` makes the fixtures. Never write an existing one again.
"""

import hashlib
import json
import tarfile
from pathlib import Path

import pytest

from harness import MIB, Data, wait_until
from harness.damage import bring_back, take_away
from harness.hosts import IscsiHost, block
from harness.load import under_load

FIXTURES = Path(__file__).parent / "fixtures"
# For each fixture, the sets of drives that it must do without.
LOSSES: dict[str, list[list[int]]] = {
    "format-1": [[], [0], [1], [2]],
    "format-1-degraded": [[]],
    "format-1-rebuilding": [[], [1]],
    "format-2-grown": [[], [0, 4], [1, 2]],
}
# The first fixture does not record these.
DEFAULTS = {"array.json": {"state": "healthy", "capacity_bytes": 45416448}, "keys.json": []}


def unpack(appliance, fixture):
    for drive in appliance.drives:
        drive.unlink()
    with tarfile.open(FIXTURES / f"{fixture}.tar.xz") as archive:
        archive.extractall(appliance.folder, filter="data")
    appliance.drives = sorted(appliance.folder.glob("d?.img"))
    appliance.config["arrays"][0]["drives"] = [drive.name for drive in appliance.drives]
    appliance.config["volumes"] = []
    appliance.created = True
    data = Data(appliance)
    data.expected[:] = (appliance.folder / "volume.img").read_bytes()
    return data


def facts(appliance, name):
    path = appliance.folder / name
    return json.loads(path.read_text()) if path.exists() else DEFAULTS[name]


def digests(drives):
    return [hashlib.sha256(drive.read_bytes()).digest() for drive in drives]


def test_every_fixture_is_opened():
    assert {path.name for path in FIXTURES.glob("*.tar.xz")} == {f"{it}.tar.xz" for it in LOSSES}


@pytest.mark.parametrize(
    ("fixture", "missing"), [(name, it) for name in LOSSES for it in LOSSES[name]], ids=str
)
def test_an_array_that_was_killed_opens_whole(appliance, fixture, missing):
    data = unpack(appliance, fixture)
    for number in missing:
        appliance.drives[number].unlink()
    appliance.start()

    expected = facts(appliance, "array.json") | {"format": 2}
    expected["state"] = (
        "degraded" if missing else expected["state"].replace("rebuilding", "healthy")
    )
    wait_until(lambda: not appliance.array()["rebuild"], "the rebuild")
    assert expected.items() <= appliance.array().items()
    assert facts(appliance, "volume.json").items() <= appliance.volume().items()
    data.check()
    appliance.command("scrub", "--wait")
    assert not any(appliance.array()["repairs"].values())

    appliance.restart()
    data.check()
    stranger, keys = IscsiHost(appliance, 2), facts(appliance, "keys.json")
    assert stranger.keys() == keys
    assert stranger.write(0, block(1)) == (stranger.CONFLICT if keys else stranger.GOOD)
    stranger.close()
    assert appliance.log().count("no way back") == fixture.startswith("format-1")


def test_a_migrated_array_grows(appliance):
    data = unpack(appliance, "format-1")
    appliance.start()
    before = appliance.array()["capacity_bytes"]
    with under_load(data):
        appliance.command("array", "grow", appliance.blank_drive("new", 32 * MIB), "--wait")
    assert appliance.array()["capacity_bytes"] > before
    data.check_drives()


@pytest.mark.parametrize("fixture", ["format-1", "format-1-rebuilding"])
def test_looking_at_format_1_or_lacking_its_drives_migrates_nothing(appliance, fixture):
    data = unpack(appliance, fixture)
    before = digests(appliance.drives)
    shown = appliance.command("inspect", *appliance.drives).stdout
    assert "Format 1, 3 members, parity 1, width 3" in shown and "vol0" in shown
    appliance.command("check", appliance.write_config())
    appliance.start("--read-only")
    assert appliance.array()["format"] == 1
    data.check()
    appliance.stop()

    take_away(*appliance.drives[1:])
    appliance.start()
    assert appliance.array()["state"] == "failed"
    appliance.stop()
    bring_back(*appliance.drives[1:])
    assert digests(appliance.drives) == before and "no way back" not in appliance.log()
