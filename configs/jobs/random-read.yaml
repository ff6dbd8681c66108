# Small random reads at rising depths. It writes nothing, so it is safe on a volume in use.
name: random read
block_size: 4KiB
depth: [1, 4, 16, 64]
duration: 5s
