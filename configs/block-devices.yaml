# A storage node whose drives stay with the kernel, as the packaged service runs it.
# `remora init` writes a file like this one from the drives that it finds.

arrays:
  - name: main
    # Members are known by their labels, so it does no harm if Linux numbers the drives anew.
    drives: [/dev/nvme1n1, /dev/nvme2n1, /dev/nvme3n1, /dev/nvme4n1]
    spares: [/dev/nvme5n1]     # a rebuild onto it starts by itself
    rate_limit: 500MiB         # a second, for rebuild and scrub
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
  listen: ["0.0.0.0:4420"]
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
