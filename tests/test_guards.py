"""Who is let in, and what the control socket does with input that it should not get."""

import json
import resource
import socket
import time
from contextlib import ExitStack

from harness import Data, host_tool, wait_until

WRITER, READER = "iqn.2000-01.test:writer", "iqn.2000-01.test:reader"
SECRET = "correct-horse-battery"


def io_as(appliance, initiator, command, volume="vol0", secret=None):
    """Whether QEMU's initiator can do this to the volume."""
    options = (
        f"driver=iscsi,transport=tcp,portal=127.0.0.1:{appliance.iscsi_port},lun=0,"
        f"target={appliance.volume(volume)['iqn']},initiator-name={initiator}"
    )
    flags = ["-r"] if command.startswith("read") else []
    if secret:
        options += f",user={initiator},password-secret=chap"
        flags += ["--object", f"secret,id=chap,data={secret}"]
    done = host_tool("qemu-io", *flags, "-c", command, "--image-opts", options, check=False)
    return done.returncode == 0


def test_hosts_get_what_the_configuration_gives_them_and_no_more(appliance):
    (appliance.folder / "secret").write_text(f"{SECRET}\n")
    (appliance.folder / "secret").chmod(0o644)
    appliance.config["volumes"].append({"name": "other", "size": "8MiB"})
    appliance.config["hosts"] = [
        {"name": "writer", "iqn": WRITER, "volumes": ["vol0"], "chap": {"secret_file": "secret"}},
        {"name": "reader", "iqn": READER, "read_only": ["vol0"]},
    ]
    appliance.start()
    assert io_as(appliance, WRITER, "write -P 7 0 4k", secret=SECRET)
    assert not io_as(appliance, WRITER, "read 0 4k")
    assert not io_as(appliance, WRITER, "read 0 4k", secret=SECRET + "x")
    assert not io_as(appliance, WRITER, "read 0 4k", "other", SECRET)
    assert not io_as(appliance, READER, "write -P 8 0 4k")
    assert io_as(appliance, READER, "read -P 7 0 4k")
    assert not io_as(appliance, "iqn.2000-01.test:stranger", "read 0 4k")

    checked = appliance.command("check", "remora.yaml")
    assert "everyone can read this secret" in checked.stderr
    assert "everyone can read this secret" in appliance.log()
    assert SECRET not in appliance.log() + checked.stderr + json.dumps(appliance.status())


def test_a_listener_beyond_loopback_needs_hosts(appliance):
    appliance.config["nvme"]["listen"] = [f"0.0.0.0:{appliance.nvme_port}"]
    for command in ("check", "serve"):
        refusal = appliance.command(command, appliance.write_config(), check=False)
        assert refusal.returncode == 2 and "allow_any_host" in refusal.stderr


def connect(appliance):
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(60)
    connection.connect(str(appliance.socket))
    return connection


def test_bad_requests_are_refused_and_harm_nothing(appliance):
    appliance.start()
    put = b"PUT /v1/volumes/a HTTP/1.1\r\nContent-Length: %d\r\n\r\n"
    for request, advice in [
        (b"\xff\x00 nonsense\r\n\r\n", "not HTTP"),
        (b"GET /v2/status HTTP/1.1\r\n\r\n", "no call"),
        (b"GET /" + b"a" * 9000, "at most 8192"),
        (put % 10**9, "at most 65536"),
        (put % 60000 + b"[" * 60000, "body is wrong"),
        (put % 60000 + b'{"array":' + b"[" * 59991, "body is wrong"),
        (put % 2 + b"\xff\xfe", "body is wrong"),
        (put % 100 + b"{", "in time"),
    ]:
        with connect(appliance) as connection:
            connection.sendall(request)
            answer = connection.recv(65536).decode()
        assert answer.startswith("HTTP/1.1 400") and advice in answer
    assert len(appliance.status()["volumes"]) == 1


def test_silent_clients_hold_the_control_socket_only_briefly(appliance):
    appliance.start()
    with ExitStack() as stack:
        silent = [stack.enter_context(connect(appliance)) for _ in range(40)]
        assert silent[-1].recv(65536).startswith(b"HTTP/1.1 503")
        wait_until(lambda: appliance.command("status", check=False).returncode == 0, "an answer")


def test_running_out_of_descriptors_neither_spins_nor_crashes(appliance, data):
    resource.prlimit(appliance.process.pid, resource.RLIMIT_NOFILE, (64, 64))
    with ExitStack() as stack:
        for port in [appliance.nvme_port, appliance.iscsi_port] * 50:
            stack.enter_context(socket.create_connection(("127.0.0.1", port)))
        time.sleep(1)
        for _ in range(3):
            stack.enter_context(connect(appliance))
        assert appliance.cpu_share(seconds=3) < 0.1
    wait_until(lambda: appliance.command("status", check=False).returncode == 0, "an answer")
    assert appliance.array()["state"] == "healthy"
    data.check()


def test_a_node_takes_as_many_volumes_as_the_manual_says(appliance):
    appliance.config["arrays"][0]["drives"] = [
        appliance.blank_drive(f"e{number}.img", 4 << 30).name for number in range(3)
    ]
    appliance.config["volumes"] = [{"name": f"{n:v>63}", "size": "1M"} for n in range(1024)]
    appliance.start()
    refusal = appliance.command("volume", "create", "more", "--size=1M", check=False)
    assert "at most 1024 volumes" in refusal.stderr
    data = Data(appliance, f"{1023:v>63}", 1 << 20)
    data.write()
    data.check()
