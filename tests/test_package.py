"""Debian's package, installed in the guest, and run there by systemd as the runbook has it."""

import os
import shutil

import pytest

from guest.machine import Machine
from harness import ROOT, Guest, binary, run


def test_the_runbook_from_a_package_to_an_attached_host(appliance):
    for tool in ("dpkg-deb", "dpkg-shlibdeps", "strip", "systemctl"):
        if not shutil.which(tool):
            pytest.skip(f"{tool} is not installed")
    environment = dict(os.environ, REMORA_BINARIES=str(binary("remora-bench").parent))
    built = run([ROOT / "configs/debian/build", appliance.folder], environment=environment)
    guest = Guest(appliance.folder, Machine(nvme=appliance.drives, memory_mb=1536))
    guest.run("scripts/runbook.sh", built.stdout.strip())
