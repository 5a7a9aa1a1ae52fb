"""The programs that the benchmark of many parcels runs, each in a process of its own."""
