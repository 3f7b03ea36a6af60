"""The benchmarks. `benches/run` is the way in."""
