# shellcheck shell=bash
# A load that writes and verifies 2 MiB of a disk, past its first 8, pass after pass.

# start_load ADDRESS PORT NQN: also attaches the volume, as $disk.
start_load() {
    modprobe nvme-tcp
    nvme connect --transport tcp --traddr "$1" --trsvcid "$2" --nqn "$3" --reconnect-delay 1
    wait-for bash -c 'compgen -G "/dev/nvme*n1"' >/dev/null
    disk=$(compgen -G '/dev/nvme*n1')
    echo >/run/passes
    while [ ! -e /run/enough ]; do
        fio --name=load --filename="$disk" --direct=1 --ioengine=libaio --iodepth=16 \
            --rw=randwrite --bsrange=512-256k --offset=8M --size=2M --randseed=$RANDOM \
            --verify=crc32c --verify_state_save=0 --output=/run/fio.log || { cat /run/fio.log; exit 1; }
        echo >>/run/passes
    done &
    load=$!
    await_pass
}

# Fails if the load has.
await_pass() {
    local before
    before=$(wc -l </run/passes)
    while (($(wc -l </run/passes) == before)); do
        kill -0 "$load"
        sleep 0.2
    done
}

end_load() {
    await_pass
    touch /run/enough
    wait "$load"
}
