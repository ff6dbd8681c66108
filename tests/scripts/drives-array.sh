#!/bin/bash
# In a guest with five drives: an array on four and a spare, with the kernel bypassed, serves Linux
# through a kill, a stalled drive and a dead one. Leaves a copy of its first 2 MiB in $OUT.
# The first drive is always a `vfio:` one, since an array may mix them.
#   drives-array.sh REMORA PREFIX
set -Eeuo pipefail
remora=$1 prefix=$2
trap 'echo "failed at line $LINENO: $BASH_COMMAND"; cat /run/log; dmesg | tail -n 20' ERR
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/drives-load.sh"
cd /run

step() { echo "== ${SECONDS}s: $*"; }
address() { echo "0000:0$(($1 + 1)):00.0"; }
state_is() { [[ $("$remora" status) == *"Array a: $1"* ]]; }
export remora
export -f state_is

# refused TEXT ARGUMENT...: remora must fail, and say TEXT.
refused() {
    if "$remora" "${@:2}" 2>refusal; then return 1; fi
    cat refusal
    grep -q "$1" refusal
}

serve() {
    "$remora" serve remora.yaml >>log 2>&1 &
    server=$!
    wait-for state_is healthy 2>/dev/null
}

cat >remora.yaml <<END
reactors: {cores: [0, 1]}
arrays:
  - name: a
    drives: [$(printf '"%s", ' "vfio:$(address 0)" "$prefix"{"$(address 1)","$(address 2)","$(address 3)"})]
    spares: ["$prefix$(address 4)"]
cache: {size: 8MiB}
volumes: [{name: vol0, size: 32MiB}]
nvme: {listen: ["127.0.0.1:4420"]}
END

step "moving drives between the kernel and vfio-pci"
modprobe nvme
for number in 0 1 2 3 4; do wait-for test -b /dev/nvme${number}n1; done
refused "remora drive bind" create remora.yaml
exec 3</dev/nvme0n1
refused "is open in process $$" drive bind /dev/nvme0n1 3<&-
exec 3<&-
for number in 0 1 2 3 4; do "$remora" drive bind "$(address $number)"; done
"$remora" drive list | tee list
[ "$(grep -c 'QEMU NVMe Ctrl.*vfio-pci' list)" = 5 ]

step "serving"
"$remora" create remora.yaml
serve
refused "is open in process $server" drive unbind "$(address 0)"
"$remora" status --json >status.json
[ "$(grep -o '"temperature_celsius": *50' status.json | wc -l)" = 5 ]
nqn=$(grep -o 'nqn\.[^"]*' status.json | head -n 1)
start_load 127.0.0.1 4420 "$nqn"
head -c 2M /dev/urandom >data
dd if=data of="$disk" bs=1M oflag=direct status=none

step "killed under load"
kill -9 $server
serve
await_pass

step "a drive stalls, and is reset"
ask-host monitor block_set_io_throttle disk2 1 0 0 0 0 0
wait-for grep -q "resetting the controller" log
ask-host monitor block_set_io_throttle disk2 0 0 0 0 0 0
await_pass
state_is healthy
if grep "giving up" log; then false; fi

step "a drive dies, and the spare takes its place"
ask-host monitor drive_del disk1
wait-for bash -c "! '$remora' status --json | grep -q '\"state\": *\"spare\"'"
wait-for state_is healthy
end_load
"$remora" scrub --wait
"$remora" status
cmp data <(dd if="$disk" bs=1M count=2 iflag=direct status=none)
cp data "$OUT"

step "a drive goes back to the kernel"
nvme disconnect --nqn "$nqn"
kill $server
wait $server
"$remora" drive unbind "$(address 0)"
wait-for bash -c 'compgen -G "/dev/nvme*n1"'
cat log
