#!/bin/bash
# In the guest, with five drives: docs/operations.md, step by step, under a real systemd.
set -euxo pipefail

if [ "$1" != --inside ]; then
    modprobe -a nvme nvme-tcp
    for number in 0 1 2 3 4; do wait-for test -b /dev/nvme${number}n1; done
    chgrp disk /dev/nvme?n1 # as udev would
    chmod 660 /dev/nvme?n1
    mount -t cgroup2 cgroup /sys/fs/cgroup
    printf '[Unit]\n' >/etc/systemd/system/bare.target
    env container=test unshare --pid --fork --mount-proc /lib/systemd/systemd --unit=bare.target &>"$OUT/systemd.log" &
    wait-for test -S /run/systemd/private
    exec nsenter --target "$(tr -d ' ' </proc/$!/task/$!/children)" --pid --mount "$(realpath "$0")" --inside "$1"
fi
package=$2
trap 'systemctl --no-pager status remora; tail -n 30 "$OUT/systemd.log" /run/remora.log' ERR

# The guest has no boot to wait for, and no journal.
for unit in sysinit basic network-online; do printf '[Unit]\n' >/etc/systemd/system/$unit.target; done
# PrivateTmp would pull in this step of a boot, which empties /tmp, and the checkout may be there.
ln -s /dev/null /etc/systemd/system/systemd-tmpfiles-setup.service
mkdir -p /etc/systemd/system/remora.service.d
printf '[Service]\nStandardOutput=append:/run/remora.log\n' >/etc/systemd/system/remora.service.d/log.conf

# Unpacked by hand, since dpkg is slow to read its database here.
dpkg-deb --raw-extract "$package" /run/package
tar -C /run/package --exclude DEBIAN -c . | tar -C / -x --keep-directory-symlink
/run/package/DEBIAN/postinst configure
remora-bench --version
zgrep -q 'accept.*journal' /usr/share/man/man1/remora-serve.1.gz
bash -c '. /usr/share/bash-completion/completions/remora && complete -p remora'
remora check /usr/share/doc/remora/configs/files.yaml

remora init /etc/remora/remora.yaml --drive=/dev/nvme{0,1,2,3}n1
remora create /etc/remora/remora.yaml
systemctl start remora
remora status --check
busybox wget -qO- http://127.0.0.1:9420/metrics | grep 'state="healthy"} 1'
service=$(systemctl show --value -p MainPID remora)
[ "$(stat -c %U "/proc/$service")" = remora ]
grep 'locked memory *unlimited' "/proc/$service/limits"

nvme connect -t tcp -a 127.0.0.1 -s 4420 --reconnect-delay=1 -n "$(remora volume list | grep -o 'nqn.*')"
wait-for test -b /dev/nvme5n1
head -c 2M /dev/urandom >/run/data
dd if=/run/data of=/dev/nvme5n1 bs=1M oflag=direct
is_intact() { dd if=/dev/nvme5n1 bs=1M count=2 iflag=direct | cmp - /run/data; }

: replace a drive
remora drive add /dev/nvme4n1
remora drive fail /dev/nvme1n1
wait-for remora status --check >/dev/null

: a crash, after which systemd starts it again
kill -KILL "$service"
is_intact

: a bad reload, and an upgrade
echo 'cahce: {}' >>/etc/remora/remora.yaml
if systemctl reload remora; then exit 1; fi
sed -i '$d' /etc/remora/remora.yaml
systemctl reload remora
install /run/package/usr/bin/remora /usr/bin/remora
/run/package/DEBIAN/postinst configure 0.0.1
systemctl restart remora
is_intact
remora scrub --wait
nvme disconnect-all
systemctl stop remora
[ "$(systemctl show --value -p Result remora)" = success ]

: serve once by hand, as when journal records are given up
remora serve --accept-journal-loss /etc/remora/remora.yaml &
wait-for remora status --check >/dev/null
kill -INT $!
wait $!
systemctl start remora
remora status --check
systemctl stop remora
