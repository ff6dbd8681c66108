"""A QEMU guest with Linux's own initiators, VFIO and emulated NVMe drives. See README.md."""
