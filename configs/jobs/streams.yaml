# Many mingled sequential readers, which read-ahead must tell apart. It writes nothing.
name: streams
pattern: streams
streams: 32
block_size: 64KiB
depth: 16
