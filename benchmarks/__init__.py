"""The benchmark of jaxaap against its peers: `python -m benchmarks --help`."""
