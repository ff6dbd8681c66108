# shellcheck shell=bash
# What the scripts that use Linux's NVMe/TCP host share.
set -Eeuo pipefail
trap 'echo "failed at line $LINENO: $BASH_COMMAND"; dmesg | tail -n 20' ERR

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

# same ACTUAL EXPECTED
same() {
    [[ $1 == "$2" ]] || { echo "got '$1', expected '$2'"; return 1; }
}

# refused PATTERN COMMAND...: the command must fail, and say why.
refused() {
    local output
    if output=$("${@:2}" 2>&1); then
        echo "not refused: ${*:2}"
        return 1
    fi
    grep -qiE "$1" <<<"$output" || { echo "refused for another reason: $output"; return 1; }
}

no_warnings() {
    same "$(dmesg --level warn,err,crit | grep -iE 'nvme|I/O error|ext4' || true)" ""
}

# wait_for_twice TEXT: waits until the kernel has logged it two times.
wait_for_twice() {
    wait-for bash -c "((\$(dmesg | grep -c '$1') >= 2))"
}
