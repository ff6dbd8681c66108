#!/busybox sh
# shellcheck shell=dash
set -e
for m in /modules/*; do /busybox insmod "$m"; done
/busybox mkdir /host /tree /rw /new
share() { /busybox mount -t 9p -o "trans=virtio,version=9p2000.L,msize=512000,$3" "$1" "$2"; }
share host /host ro,cache=loose
share tree /tree ro,cache=loose
/busybox mount -t tmpfs rw /rw
/busybox mkdir /rw/upper /rw/work
/busybox mount -t overlay -o lowerdir=/tree:/host,upperdir=/rw/upper,workdir=/rw/work root /new
/busybox mount -t tmpfs -o mode=755 run /new/run
/busybox mkdir -p /new/run/job /new/run/lock /new/out
share job /new/run/job ro
share out /new/out cache=none
exec /busybox switch_root /new /bin/busybox sh /run/job/start
