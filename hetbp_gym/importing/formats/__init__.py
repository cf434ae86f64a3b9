"""A module for each file format. Each converts its files into `Sheet` objects."""
