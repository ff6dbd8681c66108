# shellcheck shell=bash
# What the scripts that use open-iscsi share.
# shellcheck source=tests/scripts/checks.sh
source "$(dirname "$0")/checks.sh"

modprobe -a iscsi_tcp sd_mod crc32c_generic
iscsid

node() {
    iscsiadm --mode node --targetname "$IQN" --portal "$HOST:$ISCSI_PORT" "$@"
}

# Logs in, and waits for the volume to be $lun.
log_in() {
    node --login
    wait-for bash -c 'compgen -G "/dev/sd?"' >/dev/null
    # shellcheck disable=SC2034
    lun=$(compgen -G '/dev/sd?')
}
