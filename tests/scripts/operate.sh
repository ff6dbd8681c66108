#!/bin/bash
# In the guest: attaches with the commands that `serve` printed, then keeps both protocols busy
# while the volume grows and the configuration is reloaded.
set -euo pipefail
modprobe -a iscsi_tcp sd_mod crc32c_generic
iscsid
bash -euxc "$1"
wait-for test -b /dev/nvme0n1 -a -b /dev/sda

busy() {
    head -c 1M /dev/urandom >"/run/$2"
    until [ -e /run/enough ]; do
        dd if="/run/$2" of="$1" bs=1M seek="$2" oflag=direct status=none
        dd if="$1" bs=1M skip="$2" count=1 iflag=direct status=none | cmp - "/run/$2"
    done
}
busy /dev/nvme0n1 1 &
nvme=$!
busy /dev/sda 2 &
iscsi=$!

ask-host add-volume
ask-host remora volume resize vol0 --size 320MiB
sectors=$((320 * 2048))
wait-for grep -qx $sectors /sys/block/nvme0n1/size
# Linux only reports a SCSI disk's new capacity to udev, whose rule then does this.
wait-for sh -c 'dmesg | grep -q "Capacity data has changed"'
echo 1 >/sys/block/sda/device/rescan
grep -qx $sectors /sys/block/sda/size

touch /run/enough
wait $nvme
wait $iscsi
if dmesg | grep -E 'error recovery|conn error|I/O error'; then exit 1; fi

ask-host forget
ask-host remove-host
