# An array on five files, for trying things out without root. Relative paths start at this file's folder.
#
#   truncate -s 1G d0.img d1.img d2.img d3.img d4.img spare.img
#   remora create files.yaml
#   remora serve files.yaml

arrays:
  - name: main
    drives: [d0.img, d1.img, d2.img, d3.img, d4.img]
    spares: [spare.img]

volumes:
  - name: vol0
    size: 2GiB

# With no `hosts` anyone may attach, so only loopback may be listened on.
nvme:
  listen: ["127.0.0.1:4420"]
iscsi:
  listen: ["127.0.0.1:3260"]
