# Drives behind SPDK's NVMe driver, which takes a `remora` built with `--features spdk`.
# After `spdk:` comes any SPDK transport ID. With one member on each node, the array survives the loss of a node.

arrays:
  - name: main
    drives:
      - "spdk:trtype:PCIe traddr:0000:01:00.0"
      - "spdk:trtype:TCP adrfam:IPv4 traddr:192.0.2.11 trsvcid:4420 subnqn:nqn.2026-12.com.example:shelf1"
      - "spdk:trtype:TCP adrfam:IPv4 traddr:192.0.2.12 trsvcid:4420 subnqn:nqn.2026-12.com.example:shelf2"

volumes:
  - name: vol0
    size: 1TiB

nvme:
  listen: ["127.0.0.1:4420"]   # see block-devices.yaml for serving other machines

control:
  socket: /run/remora/remora.sock
