"""The data types that all layers share: points, blocks of readings, results and their kinds."""
