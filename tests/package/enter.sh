#!/bin/sh
# enter.sh ROOT FOLDER COMMAND...: become COMMAND, in a view of ROOT whose changes go to FOLDER.
# Run it in new mount, process and cgroup namespaces on a test host. The view shares that host's /run, so
# that a program outside can use the bus and sockets inside. It cannot change the kernel's settings.
set -eu
root=$1 folder=$2
shift 2

mkdir -p "$folder/changes" "$folder/work" "$folder/view"
mount -t overlay -o "lowerdir=$root,upperdir=$folder/changes,workdir=$folder/work" overlay "$folder/view"
cd "$folder/view"

mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
mount --bind /run run
mount -t tmpfs -o mode=755 tmpfs dev
for node in null zero full random urandom tty; do
    touch dev/$node
    mount --bind /dev/$node dev/$node
done
mkdir dev/pts dev/shm
mount --bind /dev/pts dev/pts  # A stand-in dongle is a pty.
ln -s pts/ptmx dev/ptmx
ln -s /proc/self/fd dev/fd
cat /proc/sys/kernel/hostname >etc/hostname

pivot_root . mnt
umount --lazy /mnt
exec setpriv --bounding-set -sys_module,-sys_time,-sys_boot,-sys_rawio,-syslog,-audit_control,-audit_read \
    env -i container=install-check PATH=/usr/sbin:/usr/bin:/sbin:/bin "$@"
