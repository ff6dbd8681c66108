# A storage node whose drives stay with the kernel, as the packaged service runs it.
# `remora init` writes a file like this one from the drives that it finds.

arrays:
  - name: main
    drives:                    # not /dev/nvme1n1, which may be another drive after the next boot
      - /dev/disk/by-id/nvme-MODEL_SERIAL1_1
      - /dev/disk/by-id/nvme-MODEL_SERIAL2_1
      - /dev/disk/by-id/nvme-MODEL_SERIAL3_1
      - /dev/disk/by-id/nvme-MODEL_SERIAL4_1
    parity: 1                  # or 2, to survive any two drives; fixed at creation
    spares:                    # a rebuild onto one starts by itself
      - /dev/disk/by-id/nvme-MODEL_SERIAL5_1
    rate_limit: 500MiB         # a second, for rebuild, reshape and scrub
    scrub: first sunday 02:00  # UTC

cache:
  size: 4GiB

volumes:                       # created if absent, grown if larger; never shrunk or deleted from here
  - name: database
    size: 500GiB
    block_size: 4096
  - name: images
    size: 1TiB

nvme:
  listen: ["0.0.0.0:4420", "0.0.0.0:8009"]  # `nvme discover` looks on 8009
iscsi:
  listen: ["0.0.0.0:3260"]

hosts:
  - name: db1
    nqn: nqn.2014-08.org.nvmexpress:uuid:11111111-2222-4333-8444-555555555555  # its /etc/nvme/hostnqn
    volumes: [database]
    read_only: [images]
    # dhchap:
    #   secret_file: db1.key   # from `nvme gen-dhchap-key`
  - name: builder
    iqn: iqn.1993-08.org.debian:01:0123456789ab  # its /etc/iscsi/initiatorname.iscsi
    volumes: [images]
    # chap:
    #   secret_file: builder.secret

control:
  socket: /run/remora/remora.sock
  metrics: 127.0.0.1:9420
