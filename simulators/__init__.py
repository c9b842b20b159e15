"""A simulated bench: the instruments as they answer on the wire, and the light between them.

Each instrument's simulator (`wire.Simulator`) acts on one shared `hardware.Hardware`, and `optics`
works out from that state what the meters read. `bench.SimulatedBench` joins the two. The package
shares only the bench file with the rest of gonio, so that it can reveal that code's errors.
"""
