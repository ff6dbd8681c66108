#!/bin/sh
# The guest's second stage: set up what udev and systemd would, then run the job.
set -e
export PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin HOME=/root HOST=10.0.2.2 OUT=/out

/bin/busybox mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
mkdir /dev/shm /dev/pts /dev/hugepages
mount -t tmpfs shm /dev/shm
mount -t devpts pts /dev/pts
mount -t hugetlbfs huge /dev/hugepages
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr

hostname guest
ip link set lo up
ip link set eth0 up
ip addr add 10.0.2.15/32 dev eth0
ip route add $HOST dev eth0

id=00000000-0000-4000-8000-000000000001
mkdir -p /etc/iscsi /etc/nvme
echo InitiatorName=iqn.2000-01.test:guest >/etc/iscsi/initiatorname.iscsi
echo $id >/etc/nvme/hostid
echo nqn.2014-08.org.nvmexpress:uuid:$id >/etc/nvme/hostnqn

# The end mark carries the status, so that daemons left running cannot delay the exit.
set +e
read -r mark </run/job/mark
port=$(echo /dev/vport*p1)
{
    /bin/busybox sh /run/job/command </dev/null
    echo "$mark$?"
} 2>&1 | cat >"$port"
sleep 10
