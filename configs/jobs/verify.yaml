# Reads and writes that collide from several connections, with every block read checked.
name: verify
pattern: zipf
block_size: 12KiB
read_percent: 60
connections: 4
depth: 16
span: 64MiB
verify: true
duration: 30s
