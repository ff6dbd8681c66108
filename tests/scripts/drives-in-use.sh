#!/bin/bash
# In the guest, with six drives: `init` and `create` keep off one that is mounted and one of md's.
set -euo pipefail
remora=$1
export MDADM_NO_UDEV=1
modprobe -a nvme ext4 raid1
for number in 0 1 2 3 4 5; do wait-for test -b /dev/nvme${number}n1; done
mkfs.ext4 -q /dev/nvme0n1
mount /dev/nvme0n1 /mnt
mdadm --create /dev/md0 --quiet --run --level=1 --raid-devices=2 /dev/nvme1n1 missing
cd /run

refused() {
    echo "arrays: [{name: a, drives: [/dev/nvme2n1, /dev/nvme3n1, $1]}]" >odd.yaml
    if "$remora" create odd.yaml "${@:3}" 2>refusal; then exit 1; fi
    cat refusal
    grep -q "$2" refusal
}
refused /dev/nvme0n1 mounted --force
refused /dev/nvme1n1 md0 --force
mdadm --stop /dev/md0
refused /dev/nvme1n1 'holds .*md'

"$remora" drive list | tee list
grep -q 'mounted on /mnt' list
"$remora" init
[ "$(grep -o 'nvme[0-9]n1' remora.yaml | sort | xargs)" = 'nvme2n1 nvme3n1 nvme4n1 nvme5n1' ]
"$remora" create remora.yaml
"$remora" serve remora.yaml &
wait-for "$remora" status --check 2>/dev/null
kill $!
wait $!
