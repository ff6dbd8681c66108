"""Arrays that are added, created and destroyed, and what their parity and width mean."""

import itertools
import json

from harness import MIB, Data, wait_until
from harness.damage import bring_back, pull_out, take_away
from harness.hosts import IscsiHost
from harness.load import under_load


def list_second(appliance, drives=None):
    drives = drives or [appliance.blank_drive(f"e{n}.img", 64 * MIB).name for n in range(3)]
    appliance.config["arrays"].append({"name": "second", "drives": drives})
    appliance.config["volumes"][0]["array"] = "main"
    appliance.config["volumes"].append({"name": "vol1", "array": "second", "size": "16MiB"})
    return appliance.write_config()


def names(appliance):
    status = appliance.status()
    return [it["name"] for it in status["arrays"] + status["volumes"]]


def labelled(appliance, drives):
    reports = json.loads(appliance.command("inspect", "--json", *drives).stdout)
    return [report["drive"] for report in reports if "array" in report]


def test_an_array_is_created_and_reloaded_beside_one_that_serves(appliance, data):
    reserved = appliance.status()["memory"]["reserved_bytes"]
    with under_load(data):
        created = appliance.command("create", list_second(appliance)).stdout
        assert created.startswith("Created second. Next: remora reload")
        assert appliance.command("reload").stderr == ""
        assert names(appliance) == ["main", "second", "vol0", "vol1"]
        second = Data(appliance, "vol1")
        second.write()
    assert appliance.status()["memory"]["reserved_bytes"] > reserved
    data.check_drives()
    second.check()


def test_a_destroyed_array_leaves_the_node_and_can_be_created_again(appliance, data):
    config = list_second(appliance)
    assert "not created yet" in appliance.command("reload").stderr
    assert "second is in the configuration, but is not created" in appliance.problems()
    appliance.command("create", config, "--array", "second")
    second = Data(appliance, "vol1")
    second.write()
    destroy = ["array", "destroy", "--array", "second"]

    host = IscsiHost(appliance, 1, appliance.volume("vol1")["iqn"])
    refusal = appliance.command(*destroy, "--yes", check=False)
    assert refusal.returncode == 5 and "iqn.2000-01.test:1" in refusal.stderr
    host.close()
    wait_until(lambda: not appliance.volume("vol1")["hosts"], "the host to go")
    assert appliance.command(*destroy, check=False, stdin="n\n").returncode == 5
    assert appliance.command("create", config, "--force", check=False).returncode == 5
    second.check()

    with under_load(data):
        wait_until(lambda: not appliance.volume("vol1")["hosts"], "the host to go")
        appliance.command(*destroy, stdin="yes\n")
    assert names(appliance) == ["main", "vol0"]
    assert labelled(appliance, appliance.config["arrays"][1]["drives"]) == []
    assert appliance.command("array", "destroy", "--yes", check=False).returncode == 2
    assert appliance.command(*destroy, "--yes", check=False).returncode == 4

    appliance.command("create", config)
    Data(appliance, "vol1").check()
    wait_until(lambda: not appliance.volume("vol1")["hosts"], "the host to go")
    appliance.command(*destroy, config, "--yes")
    del appliance.config["arrays"][1], appliance.config["volumes"][1]
    appliance.write_config()
    assert appliance.command("reload").stderr == "" and not appliance.problems()
    data.check_drives()


def test_a_reload_that_is_refused_adds_no_array(appliance):
    appliance.start()
    list_second(appliance, ["memory:64MiB"] * 3)
    appliance.config["volumes"][1]["size"] = "1GiB"
    appliance.write_config()
    assert appliance.command("reload", check=False).returncode == 5
    assert names(appliance) == ["main", "vol0"] and not appliance.problems()
    appliance.config["volumes"][1]["size"] = "16MiB"
    appliance.reload()
    Data(appliance, "vol1").check()


def test_a_mistyped_array_is_taken_back_by_a_reload(appliance):
    appliance.start()
    list_second(appliance, ["x", "y", "z"])
    appliance.reload()
    assert "second has failed" in appliance.problems()
    del appliance.config["arrays"][1], appliance.config["volumes"][1]
    appliance.reload()
    assert not appliance.problems()


def test_an_array_that_was_blank_at_the_start_serves_once_it_is_created(appliance):
    appliance.create()
    config = list_second(appliance)
    appliance.start()
    appliance.command("create", config)
    assert names(appliance) == ["main", "second", "vol0", "vol1"] and not appliance.problems()


def test_with_no_appliance_destroy_clears_every_label_that_it_can_reach(appliance):
    appliance.start()
    extra = [appliance.blank_drive(name).name for name in ("joined", "spare")]
    appliance.command("drive", "fail", "d0.img")
    for name in extra:
        appliance.command("drive", "add", name)
    appliance.wait_for_state("healthy")
    appliance.stop()
    appliance.start("--read-only")
    assert appliance.command("array", "destroy", "--yes", check=False).returncode == 5
    appliance.stop()

    take_away(appliance.drives[4])
    done = appliance.command("array", "destroy", "remora.yaml", "--yes", "--json", check=False)
    (not_cleared,) = json.loads(done.stdout)["not_cleared"]
    assert done.returncode == 6 and "d4.img" in not_cleared
    bring_back(appliance.drives[4])
    assert labelled(appliance, [drive.name for drive in appliance.drives] + extra) == ["d4.img"]
    appliance.command("array", "destroy", "remora.yaml", "--yes")
    appliance.create()


def test_parity_and_width_are_fixed_and_a_file_that_differs_is_told_so(appliance):
    appliance.use_drives(6, 128 * MIB, parity=2, width=5)
    appliance.start()
    assert "Format 2, 6 members, parity 2, width 5" in appliance.command("inspect", "d0.img").stdout
    appliance.config["arrays"][0].update(parity=1, width=6)
    for words in (["check", appliance.write_config()], ["reload"]):
        warnings = appliance.command(*words).stderr
        assert "`parity: 2`, not 1" in warnings and "`width: 5`, not 6" in warnings
    appliance.restart()
    assert (appliance.array()["parity"], len(appliance.status()["problems"])) == (2, 2)


def test_two_parities_survive_any_two_drives_and_a_kill(appliance):
    appliance.use_drives(4, 64 * MIB, parity=2)
    appliance.config["volumes"][0]["size"] = "8MiB"
    appliance.start()
    data = Data(appliance)
    data.write()
    for first, second in itertools.combinations(appliance.drives, 2):
        with under_load(data):
            appliance.command("drive", "fail", first)
            assert "can lose only one more drive" in appliance.problems()
            appliance.command("drive", "fail", second)
            assert "lacks two members" in appliance.problems()
            for drive in (first, second):
                appliance.blank_drive(drive.name, 64 * MIB)
            appliance.restart()
        data.check()
        for drive in (first, second):
            appliance.command("drive", "add", drive)
        appliance.wait_for_state("healthy")
    data.check_drives()


def test_a_member_that_returns_gets_only_what_it_missed(appliance):
    appliance.start()
    data = Data(appliance, size=128 * MIB)
    data.write()
    appliance.stop()
    appliance.start()
    pull_out(appliance, appliance.drives[2])
    appliance.wait_for_state("degraded")
    missed = Data(appliance, size=MIB)
    missed.write()
    data.expected[:MIB] = missed.expected
    bring_back(appliance.drives[2])
    appliance.wait_for_state("healthy")
    assert appliance.events("rebuild_started")[-1]["is_catching_up"]
    # Its share of the data is 32 MiB.
    assert 0 < appliance.drive("d2.img")["bytes_written"] < 4 * MIB
    data.check_drives()


def test_a_spare_that_cannot_stand_in_for_every_member_is_a_problem(appliance):
    appliance.use_drives(5, 128 * MIB, width=3, spares=[appliance.blank_drive("s", 128 * MIB).name])
    appliance.blank_drive("d0.img", 192 * MIB)
    appliance.start()
    assert "is too small" in appliance.problems()
    appliance.command("drive", "replace", "s", appliance.blank_drive("large", 192 * MIB))
    assert "is too small" not in appliance.problems()
