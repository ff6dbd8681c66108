"""What end-to-end tests share. See ../README.md."""

from harness.appliance import Appliance
from harness.guests import GUEST_IQN, GUEST_NQN, Guest
from harness.tools import ROOT, binary, free_port, host_tool, wait_until

__all__ = [
    "GUEST_IQN",
    "GUEST_NQN",
    "ROOT",
    "Appliance",
    "Guest",
    "binary",
    "free_port",
    "host_tool",
    "wait_until",
]
