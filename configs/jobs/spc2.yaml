# Like SPC-2: file copies, table scans and video at once.
name: SPC-2-like
pattern: spc2
streams: 8
connections: 2
depth: 8
fill: true
duration: 30s
