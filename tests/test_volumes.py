"""Volumes at run time, by command, by the API and by reloading the configuration."""

import json
import signal

from harness import GUEST_IQN, GUEST_NQN, MIB, Data, wait_until


def sizes(appliance):
    listed = json.loads(appliance.command("volume", "list", "--json").stdout)
    return {volume["name"]: volume["size_bytes"] // MIB for volume in listed}


def test_volumes_are_kept_on_the_drives(appliance):
    appliance.start()
    appliance.command("volume", "create", "logs", "--size", "16 mib")
    data = Data(appliance, "logs")
    data.write()
    appliance.command("volume", "resize", "logs", "--size", "32M")
    nqn = appliance.volume("logs")["nqn"]
    appliance.restart()
    assert sizes(appliance) == {"logs": 32, "vol0": 256}
    assert appliance.volume("logs")["nqn"] == nqn
    data.check()


def test_a_new_volume_never_shows_an_old_ones_data(appliance):
    appliance.start()
    appliance.command("volume", "create", "a", "--size", "8M")
    old = Data(appliance, "a")
    old.write()
    old.check()
    wait_until(lambda: not appliance.volume("a")["hosts"], "the host to log out")
    appliance.command("volume", "delete", "a", "--yes")
    appliance.command("volume", "create", "a", "--size", "8M")
    Data(appliance, "a").check()
    appliance.restart()
    Data(appliance, "a").check()


def test_deleting_asks_first_and_spares_what_is_configured(appliance):
    appliance.start()
    appliance.command("volume", "create", "a", "--size", "8M")
    for answer in ("", "n\n", "\n"):
        assert appliance.command("volume", "delete", "a", stdin=answer, check=False).returncode == 5
    refusal = appliance.command("volume", "delete", "vol0", "--yes", check=False)
    assert refusal.returncode == 5 and "remora.yaml:" in refusal.stderr
    assert sizes(appliance) == {"a": 8, "vol0": 256}
    appliance.command("volume", "delete", "a", stdin="y\n")
    assert sizes(appliance) == {"vol0": 256}


def test_every_call_is_safe_to_repeat(appliance):
    appliance.start()
    for method, size in (("PUT", 8 * MIB), ("PATCH", 16 * MIB)):
        first = appliance.api(method, "/v1/volumes/a", {"size_bytes": size})
        assert first[0] == 200 and first[1]["size_bytes"] == size
        assert appliance.api(method, "/v1/volumes/a", {"size_bytes": size}) == first
    assert appliance.api("DELETE", "/v1/volumes/a") == (200, {"deleted": True})
    assert appliance.api("DELETE", "/v1/volumes/a") == (200, {"deleted": False})


def test_what_cannot_be_done_has_its_code(appliance):
    appliance.start()
    for method, name, body, expected in [
        ("PUT", "vol0", {"size_bytes": MIB}, (409, "refused")),
        ("PATCH", "vol0", {"size_bytes": MIB}, (409, "refused")),
        ("PATCH", "vol0", {"size_bytes": 1 << 63}, (507, "no_space")),
        ("PATCH", "a", {"size_bytes": MIB}, (404, "not_found")),
        ("PUT", "a", {"size_bytes": 1 << 40}, (507, "no_space")),
        ("PUT", "a", {"size_bytes": (1 << 64) - 4096}, (507, "no_space")),
        ("PUT", "a", {"size_bytes": (1 << 64) - 1}, (400, "invalid")),
        ("PUT", "a", {"size_bytes": 0}, (400, "invalid")),
        ("PUT", "a", {"size_bytes": MIB, "block_size": 520}, (400, "invalid")),
        ("PUT", "a", {"size_bytes": MIB, "array": "other"}, (404, "not_found")),
        ("PUT", "a", {"size": MIB}, (400, "invalid")),
        ("PUT", "<b>", {"size_bytes": MIB}, (400, "invalid")),
        (
            "POST",
            "vol0/hints",
            {"ranges": [{"offset": 1, "length": (1 << 64) - 1}]},
            (400, "invalid"),
        ),
    ]:
        status, answer = appliance.api(method, f"/v1/volumes/{name}", body)
        assert (status, answer["error"]["code"]) == expected, answer
    assert sizes(appliance) == {"vol0": 256}


def test_a_node_has_several_arrays(appliance):
    drives = [appliance.blank_drive(f"e{number}.img").name for number in range(3)]
    appliance.config["arrays"].append({"name": "second", "drives": drives})
    appliance.config["volumes"][0]["array"] = "main"
    appliance.start()
    assert "--array" in appliance.command("volume", "create", "a", "--size=8M", check=False).stderr
    appliance.command("volume", "create", "a", "--size=8M", "--array=second")
    both = [Data(appliance, "a"), Data(appliance)]
    for data in both:
        data.write()
    appliance.command("drive", "fail", "e0.img")
    appliance.restart()
    assert [array["state"] for array in appliance.status()["arrays"]] == ["healthy", "degraded"]
    for data in both:
        data.check()

    # A blank namesake would be given to the hosts of a volume whose array is down.
    appliance.kill()
    (appliance.folder / "e1.img").unlink()
    appliance.start()
    refused = appliance.command("volume", "create", "a", "--size=8M", "--array=main", check=False)
    assert refused.returncode == 3 and "a may be on array second" in refused.stderr
    assert sizes(appliance) == {"vol0": 256}


def test_sighup_takes_up_volumes_and_a_bad_file_changes_nothing(appliance):
    appliance.start()
    volumes = appliance.config["volumes"]
    volumes[0]["size"] = "300MiB"
    volumes += [{"name": "new", "size": "8MiB"}, {"name": "huge", "size": "1TiB"}]
    appliance.config["hosts"] = []
    appliance.write_config()
    appliance.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "did not reload" in appliance.log(), "the refusal")
    assert sizes(appliance) == {"vol0": 256}
    Data(appliance).check()

    volumes.pop()
    appliance.write_config()
    appliance.process.send_signal(signal.SIGHUP)
    wait_until(lambda: sizes(appliance) == {"new": 8, "vol0": 300}, "the reload")

    appliance.config.update(volumes=[{"name": "vol0", "size": "8MiB"}], cache={"size": "64M"})
    appliance.write_config()
    warnings = appliance.command("reload").stderr
    assert "never shrinks" in warnings and "`cache` waits for a restart" in warnings
    assert sizes(appliance) == {"new": 8, "vol0": 300}


def test_linux_attaches_as_told_and_follows_growth_and_reloads(appliance):
    appliance.advertise_to_guest()
    appliance.config["hosts"] = [
        {"name": "guest", "nqn": GUEST_NQN, "iqn": GUEST_IQN, "volumes": ["vol0"]}
    ]
    appliance.start()
    told = [line.split("sudo ")[1] for line in appliance.log().splitlines() if "sudo " in line]

    def add_volume():
        appliance.config["volumes"].append({"name": "more", "size": "8MiB"})
        appliance.config["hosts"][0]["volumes"].append("more")
        appliance.reload()

    def forget():
        appliance.config["volumes"] = []
        del appliance.config["hosts"]
        appliance.reload()
        refusal = appliance.command("volume", "delete", "vol0", "--yes", check=False).stderr
        assert GUEST_NQN in refusal and GUEST_IQN in refusal

    def remove_host():
        wait_until(lambda: len(appliance.volume()["hosts"]) == 2, "both protocols")
        appliance.config["hosts"] = []
        appliance.reload()
        wait_until(lambda: not appliance.volume()["hosts"], "the host to be disconnected")

    requests = {"add-volume": add_volume, "forget": forget, "remove-host": remove_host}
    attach = "\n".join(told).replace("127.0.0.1", "10.0.2.2")
    appliance.guest("scripts/operate.sh", attach, requests=requests)
