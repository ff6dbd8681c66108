#!/bin/bash
# Runs the conformance test on a drive with 512-byte blocks and one with 4096-byte blocks, through
# the kernel and then through each prefix of a PCI address that is given.
#   drives-conformance.sh TEST-PROGRAM PREFIX...
set -euo pipefail
program=$1
shift

conform() {
    REMORA_TEST_DRIVE=$1 "$program" --exact file_or_named_drive --nocapture
}

modprobe -a nvme vfio-pci vfio_iommu_type1
for number in 0 1; do
    wait-for test -b /dev/nvme${number}n1
    address=$(cat /sys/class/nvme/nvme$number/address)
    conform /dev/nvme${number}n1

    echo vfio-pci >"/sys/bus/pci/devices/$address/driver_override"
    echo "$address" >/sys/bus/pci/drivers/nvme/unbind
    echo "$address" >/sys/bus/pci/drivers_probe
    for prefix in "$@"; do
        conform "$prefix$address"
    done
    # The second drive is tried with hugepages.
    echo 32 >/proc/sys/vm/nr_hugepages
done
