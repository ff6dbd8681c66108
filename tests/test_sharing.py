"""Hosts that share a volume, over one protocol or both."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.hosts import BLOCK, IscsiHost, NvmeHost, block

REGISTER, RESERVE, PREEMPT, PREEMPT_AND_ABORT = 0, 1, 4, 5


def test_of_hosts_that_race_to_compare_and_write_exactly_one_wins(appliance):
    appliance.start()
    # Connections are dealt to the reactors in turn, and these blocks lie in the extents of each.
    reader = IscsiHost(appliance, 0)
    hosts: list[IscsiHost | NvmeHost] = [IscsiHost(appliance, number) for number in (1, 2, 3)]
    hosts += [NvmeHost(appliance) for _ in range(2)]
    start = threading.Barrier(len(hosts))

    def race(host, lba, old, new):
        start.wait()
        return host.swap(lba, old, new)

    with ThreadPoolExecutor(len(hosts)) as pool:
        for lba in range(3, 500_000, 10_007):
            old = bytes(BLOCK)  # Never written.
            for turn in range(1, 5):
                bids = [block(turn << 8 | number) for number in range(len(hosts))]
                count = len(hosts)
                won = list(pool.map(race, hosts, [lba] * count, [old] * count, bids))
                assert won.count(True) == 1
                old = bids[won.index(True)]
                assert reader.read(lba) == old


@pytest.mark.parametrize("lost", [0, 1, 4])
def test_a_reservation_outlives_a_kill_and_a_lost_drive(appliance, lost):
    appliance.start()
    holder = IscsiHost(appliance, 1)
    assert holder.reserve_out(REGISTER, 0, 0xA, persist=True) == holder.GOOD
    assert holder.reserve_out(RESERVE, 0xA) == holder.GOOD
    appliance.kill()
    appliance.drives[lost].unlink()
    appliance.start()
    assert appliance.array()["state"] == "degraded"
    holder, rival = IscsiHost(appliance, 1), IscsiHost(appliance, 2)
    assert [host.write(0, block(1)) for host in (holder, rival)] == [holder.GOOD, rival.CONFLICT]

    # The last registration decides whether any of them persists.
    assert rival.reserve_out(REGISTER, 0, 0xB, persist=False) == rival.GOOD
    appliance.restart()
    assert IscsiHost(appliance, 2).write(0, block(2)) == rival.GOOD


@pytest.mark.parametrize("action", [PREEMPT, PREEMPT_AND_ABORT])
def test_no_write_lands_after_a_pre_empt(appliance, action):
    appliance.start()
    victim, rival = IscsiHost(appliance, 1), IscsiHost(appliance, 2)
    assert rival.reserve_out(REGISTER, 0, 0xB) == rival.GOOD

    def write_until_fenced(lba):
        number = 1
        while victim.write(lba, block(number)) == victim.GOOD:
            number += 1

    with ThreadPoolExecutor(1) as pool:
        for lba in range(0, 500_000, 20_011):
            victim.execute(bytes(6))  # Takes any unit attention.
            assert victim.reserve_out(REGISTER, 0, 0xA) == victim.GOOD
            assert victim.reserve_out(RESERVE, 0xA) == victim.GOOD
            writing = pool.submit(write_until_fenced, lba)
            while rival.read(lba) == block(0):
                assert not writing.done()
            assert rival.reserve_out(action, 0xB, 0xA) == rival.GOOD
            at_pre_empt = rival.read(lba)
            writing.result()
            assert rival.read(lba) == at_pre_empt
            assert rival.reserve_out(2, 0xB) == rival.GOOD  # RELEASE


def test_linux_shares_a_volume_between_the_protocols(appliance):
    appliance.advertise_to_guest()
    appliance.start()

    def lose_a_drive():
        appliance.kill()
        appliance.drives[2].unlink()
        appliance.start()

    appliance.guest("scripts/sharing.sh", requests={"lose-a-drive": lose_a_drive})
