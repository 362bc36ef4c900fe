"""`make bench`: the library timed beside its peers, and the tables of docs/performance.md.

Each section is a module with a function `report(bench)` that returns its tables. It calls nothing
costly itself: `bench.measure` runs each timed function in a fresh process.
"""
