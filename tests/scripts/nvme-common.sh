# shellcheck shell=bash
# What the scripts that use Linux's NVMe/TCP host share.
# shellcheck source=tests/scripts/checks.sh
source "$(dirname "$0")/checks.sh"

modprobe nvme-tcp
portal=(--transport tcp --traddr "$HOST" --trsvcid "$NVME_PORT")

# connect [OPTION...]: makes a controller for $NQN, and waits for the volume to be $disk.
connect() {
    nvme connect "${portal[@]}" --nqn "$NQN" --reconnect-delay 1 "$@"
    wait-for bash -c 'compgen -G "/dev/nvme*n1"' >/dev/null
    # shellcheck disable=SC2034
    disk=$(compgen -G '/dev/nvme*n1')
}

disconnect() {
    nvme disconnect --nqn "$NQN"
}

no_warnings() {
    same "$(dmesg --level warn,err,crit | grep -iE 'nvme|I/O error|ext4' || true)" ""
}

# wait_for_twice TEXT: waits until the kernel has logged it two times.
wait_for_twice() {
    wait-for bash -c "((\$(dmesg | grep -c '$1') >= 2))"
}
