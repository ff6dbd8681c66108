# Whole stripes of five drives with 32 KiB chunks: the cheapest write for RAID-5.
name: stripe write
pattern: sequential
block_size: 128KiB
read_percent: 0
depth: 8
