# A target for `remora-bench run`: one polling reactor, and drives in RAM, which need no `create` and keep nothing.

reactors:
  cores: [0]                   # run the client on another
  idle: spin

arrays:
  - name: main
    drives: ["memory:256MiB", "memory:256MiB", "memory:256MiB", "memory:256MiB", "memory:256MiB"]
    chunk: 32KiB

cache:
  size: 320MiB                 # holds the whole volume; make it 16MiB to measure misses

volumes:
  - name: vol0
    size: 256MiB

nvme:
  listen: ["127.0.0.1:4420"]
iscsi:
  listen: ["127.0.0.1:3260"]
