"""Builds scenarios from a user's tables, graphs, maps and traces.

An import has four steps, and records what it does in an `ImportReport`:

First, a module of `formats` converts each file into `Sheet` objects, which are tables of cells.
Second, `device_sheets` and `link_sheets` read the sheets into a `Draft`, which holds only what the
files state. Third, `assemble` fills the gaps with defaults and builds the `Network`. Last, `api`
adds the flows, recordings and movement, and returns the `Scenario`.
"""
