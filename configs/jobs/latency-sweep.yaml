# Throughput against latency: the peak, and then open loops at 10% to 95% of it. It writes nothing.
name: latency sweep
pattern: zipf
block_size: 4KiB
depth: 64
sweep: true
arrivals: poisson
duration: 5s
