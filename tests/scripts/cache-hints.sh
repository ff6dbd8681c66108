#!/bin/bash
# In the guest: each way to give a hint turns later reads into hits, and a stream is reported.
set -euo pipefail
modprobe -a nvme-tcp iscsi_tcp sd_mod crc32c_generic
iscsid
nvme connect --transport tcp --traddr "$HOST" --trsvcid "$NVME_PORT" --nqn "$NQN"
iscsiadm --mode node --op new --targetname "$IQN" --portal "$HOST:$ISCSI_PORT"
iscsiadm --mode node --login
wait-for test -b /dev/nvme0n1 -a -b /dev/sda

# expect MISSES DEVICE MIB...: reads a page at each of those offsets.
expect() {
    local before missed
    before=$(ask-host misses)
    for mebibyte in "${@:3}"; do
        dd if="$2" of=/dev/null bs=4k skip=$((mebibyte * 256)) count=1 iflag=direct status=none
    done
    missed=$(($(ask-host misses) - before))
    echo "$missed misses at ${*:3} MiB"
    test "$missed" -eq "$1"
}

expect 3 /dev/nvme0n1 31 10 25
nvme dsm /dev/nvme0n1 --idr --slbs $((61 * 2048)),$((40 * 2048)),$((55 * 2048)) --blocks 8,8,8
expect 0 /dev/nvme0n1 61 40 55

for mebibyte in 91 70 85; do sg_seek --pre-fetch --lba $((mebibyte * 2048)) --num-blocks 8 /dev/sda; done
expect 0 /dev/sda 91 70 85

ask-host remora hint vol0 121MiB+4KiB 100MiB+4KiB 115MiB+4KiB
expect 0 /dev/sda 121 100 115

before=$(ask-host misses)
dd if=/dev/nvme0n1 of=/dev/null bs=64k skip=2048 count=400 iflag=direct status=none
ask-host workload
test $(($(ask-host misses) - before)) -le 3
