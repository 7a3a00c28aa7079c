#!/bin/sh
# plug-in.sh NUMBER VENDOR PRODUCT [SERIAL]: show udev a USB serial device as /dev/ttyACM<NUMBER>, through a
# mock of what the kernel puts in /sys, and print the properties that it gets. Run it inside a `Machine`.
set -eu
number=$1
usb=/sys/devices/platform/xhci-hcd.0/usb1/1-$((number + 1))
interface=$usb/1-$((number + 1)):1.1
tty=$interface/tty/ttyACM$number

device() {  # FOLDER SUBSYSTEM PROPERTY...
    folder=$1
    mkdir -p "$folder" "/sys/$2"
    ln -s "/sys/$2" "$folder/subsystem"
    shift 2
    printf '%s\n' "$@" >"$folder/uevent"
}

mount -t tmpfs tmpfs /sys
device /sys/devices/platform/xhci-hcd.0 bus/platform
device "$usb" bus/usb DEVTYPE=usb_device
device "$interface" bus/usb DEVTYPE=usb_interface
device "$tty" class/tty MAJOR=166 "MINOR=$number" "DEVNAME=ttyACM$number"
echo "$2" >"$usb/idVendor"
echo "$3" >"$usb/idProduct"
[ $# -lt 4 ] || echo "$4" >"$usb/serial"
echo 01 >"$interface/bInterfaceNumber"
echo 02 >"$interface/bInterfaceClass"
mknod -m 600 "/dev/ttyACM$number" c 166 "$number"

SYSTEMD_DEVICE_VERIFY_SYSFS=0 udevadm test --action=add "$tty" 2>/dev/null
