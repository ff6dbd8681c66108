# Like SPC-1: databases and their log. Each of the 100 users makes 50 requests a second.
name: SPC-1-like
pattern: spc1
streams: 100
rate: 5000
arrivals: poisson
depth: 120
fill: true
warm_up: 5s
duration: 30s
