#!/bin/bash
# DH-HMAC-CHAP with Linux's host.   nvme-access.sh HOST_KEY CONTROLLER_KEY READ_ONLY_NQN
# shellcheck source=tests/scripts/nvme-common.sh
source "$(dirname "$0")/nvme-common.sh"
key=$1 controller_key=$2
wrong_key=$(nvme gen-dhchap-key --nqn "$NQN")

# turned_away PATTERN OPTION...: connecting must fail, and the kernel say why.
turned_away() {
    dmesg --clear
    refused . nvme connect "${portal[@]}" --nqn "$NQN" "${@:2}"
    dmesg | grep -E "$1"
    same "$(compgen -G '/dev/nvme[0-9]*' || true)" ""
}

use() {
    head -c 64k /dev/urandom >/run/data
    dd if=/run/data of="$disk" bs=64k oflag=direct status=none
    dd if="$disk" bs=64k count=1 iflag=direct status=none | cmp - /run/data
}

echo "== one way"
nvme discover "${portal[@]}" | grep -F "$NQN"
connect --dhchap-secret "$key"
dmesg | grep 'authenticated with hash hmac(sha256) dhgroup ffdhe2048'
use
disconnect

echo "== mutual, with digests"
connect --dhchap-secret "$key" --dhchap-ctrl-secret "$controller_key" --hdr-digest --data-digest
dmesg | grep 'controller authenticated'
use

echo "== again, on live queues"
echo "$key" | tee /sys/class/nvme/nvme*/dhchap_secret >/dev/null
wait_for_twice 'controller authenticated'
use
disconnect

echo "== read-only"
NQN=$3 connect --dhchap-secret "$key"
same "$(blockdev --getro "$disk")" 1
dd if="$disk" of=/dev/null bs=4k count=1 iflag=direct status=none
NQN=$3 disconnect
no_warnings

echo "== refusals"
turned_away 'no key'
turned_away 'authentication failed' --dhchap-secret "$wrong_key"
turned_away 'controller authentication failed' --dhchap-secret "$key" --dhchap-ctrl-secret "$wrong_key"
stranger=00000000-0000-4000-8000-000000000002
as_stranger=(--hostid "$stranger" --hostnqn "nqn.2014-08.org.nvmexpress:uuid:$stranger")
turned_away 'is not allowed' "${as_stranger[@]}"
refused . nvme discover "${portal[@]}" "${as_stranger[@]}"
