#!/bin/bash
# In the guest, where the usual ports are free: `remora serve` with no arguments and no root.
set -euo pipefail
cp "$1" /run/remora-program
mkdir -m 777 /run/home
cd /run/home

serve() {
    : >/run/told
    setpriv --reuid nobody --regid nogroup --clear-groups /run/remora-program serve >/run/told &
    wait-for grep -q Ready /run/told
    sed -n 's/^ *sudo \(modprobe\|nvme\)/\1/p' /run/told | bash -eux
    wait-for test -b /dev/nvme0n1
}

head -c 4M /dev/urandom >/run/data
serve
dd if=/run/data of=/dev/nvme0n1 bs=1M oflag=direct status=none
nvme disconnect-all
kill -KILL $!
serve
cmp -n 4M /run/data /dev/nvme0n1
/run/remora-program status --check
[ "$(find remora-data -name '*.img' | wc -l)" = 5 ]
