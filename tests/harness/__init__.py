"""What end-to-end tests share. See ../README.md."""

from harness.appliance import MIB, Appliance
from harness.data import Data
from harness.guests import GUEST_IQN, GUEST_NQN, Guest
from harness.tools import ROOT, binary, free_port, host_tool, run, wait_until

__all__ = [
    "GUEST_IQN",
    "GUEST_NQN",
    "MIB",
    "ROOT",
    "Appliance",
    "Data",
    "Guest",
    "binary",
    "free_port",
    "host_tool",
    "run",
    "wait_until",
]
