"""The small process beside a daemon: it stores pages, and keeps a mount while no daemon runs.

It runs without site-packages, imports as little as it can, and all of that as it starts.
"""
