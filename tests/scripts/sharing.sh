#!/bin/bash
# One kernel attaches a volume over both protocols, as two hosts that share it and fence each other.
# shellcheck source=tests/scripts/nvme-common.sh
source "$(dirname "$0")/nvme-common.sh"
# shellcheck source=tests/scripts/iscsi-common.sh
source "$(dirname "$0")/iscsi-common.sh"

connect --nr-io-queues 1
iscsiadm --mode discovery --type sendtargets --portal "$HOST:$ISCSI_PORT"
log_in

# put DEVICE: writes new data, which is neither aligned to pages nor a whole number of them.
put() {
    head -c 300k /dev/urandom >/run/next
    dd if=/run/next of="$1" bs=300k seek=1536 oflag=direct,seek_bytes status=none && mv /run/next /run/data
}
holds() { dd if="$1" bs=300k count=1 skip=1536 iflag=direct,skip_bytes status=none | cmp - /run/data; }
persist() { sg_persist --no-inquiry "$@" "$lun"; }
resv() { nvme "resv-$1" "$disk" "${@:2}"; }
readonly denied='Invalid exchange'

echo "== a write over one protocol is seen at once over the other"
for _ in 1 2; do
    put "$lun" && holds "$disk" || exit 1
    put "$disk" && holds "$lun" || exit 1
done
sg_dd if=/run/data of=/run/both bs=512 count=1
head -c 512 /dev/zero >>/run/both
sg_compare_and_write --in /run/both --lba 3 "$lun"
refused 'miscompare' sg_compare_and_write --in /run/both --lba 3 "$lun"
dd if="$disk" bs=512 skip=3 count=1 iflag=direct status=none | cmp --bytes 512 - /dev/zero

echo "== SCSI's RESERVE shuts out NVMe"
sg_raw "$lun" 16 0 0 0 0 0
refused "$denied" holds "$disk"
sg_raw "$lun" 17 0 0 0 0 0

echo "== a persistent reservation does too, and outlives a kill and a drive"
persist --out --register --param-sark 0xa --param-aptpl
resv register --nrkey 0xb
persist --out --reserve --param-rk 0xa --prout-type 1
ask-host lose-a-drive
put "$lun"
holds "$disk"
refused "$denied" put "$disk"
same "$(persist --read-keys | grep -oE '0x[ab]$' | xargs)" "0xa 0xb"
persist --read-reservation | grep 'Write Exclusive'
persist --read-full-status | grep -F iqn.2000-01.test:guest,i,0x
persist --report-capabilities | grep 'Persist Through Power Loss Active(PTPL_A): 1'

echo "== each pre-empts the other"
resv acquire --crkey 0xb --prkey 0xa --rtype 2 --racqa 2
refused 'Registrations preempted' sg_turs --verbose "$lun"
refused "$denied" holds "$lun"
put "$disk"
persist --out --register --param-sark 0xc
persist --out --preempt-abort --param-rk 0xc --param-sark 0xb --prout-type 1
holds "$lun"
refused "$denied" put "$disk"
persist --out --clear --param-rk 0xc
put "$disk"
holds "$lun"
node --logout
disconnect
