"""Optional Bluesky services: a queue server that runs scans, and Tiled, which stores runs."""
